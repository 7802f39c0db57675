"""Which cases of a test run by default."""

import os

import pytest
from hypothesis import settings


def quick(names, *chosen):
    """Parameters for a test, of which all but the chosen are `long`."""
    assert set(chosen) <= set(names)
    return [name if name in chosen else pytest.param(name, marks=pytest.mark.long) for name in names]


def examples(count):
    """For a property test. `MORE_EXAMPLES=10` tries ten times as many."""
    return settings(max_examples=count * int(os.environ.get("MORE_EXAMPLES", 1)))
