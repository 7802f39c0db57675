"""Which cases of a test run by default."""

import pytest


def quick(names, *chosen):
    """Parameters for a test, of which all but the chosen are `long`."""
    assert set(chosen) <= set(names)
    return [name if name in chosen else pytest.param(name, marks=pytest.mark.long) for name in names]
