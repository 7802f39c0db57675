"""Running totals that drop out, start again or are replaced."""

import numpy as np
import pytest

from tests.zoo import toml
from zakai_stream import parse_config

from .helpers import units

METER = toml({"x": ("0", 5e-6, 0.001)}, {"y": ("x", 0.00065)}, "increments", "cumulative = true\nunit = 60")
COUNTER = METER.replace("noise = 0.00065", 'law = "poisson"')
RANDOM = np.random.default_rng(1)
KINDS = {"meter": (METER, RANDOM.normal(0.06, 0.005, 300)), "counter": (COUNTER, RANDOM.poisson(30, 300))}


def increments(text, totals):
    """Their spans and their amounts."""
    rows = np.column_stack([60.0 * np.arange(len(totals)), np.zeros(len(totals)), totals])
    found, state = units(parse_config(text).stream(), rows)
    return *np.array([row for _, held in found for row in held]).T[1:], state.totals.resets


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("value", "length"), [(0, 1), (0, 30), (310, 1), (310, 4), (3e9, 1)])
def test_a_dropout_is_crossed_with_nothing_lost_or_invented(kind, value, length):
    text, gains = KINDS[kind]
    totals = 31_000 + gains.cumsum()
    totals[100 : 100 + length] = value
    spans, amounts, resets = increments(text, totals)
    assert amounts.sum() == pytest.approx(gains[1:].sum()) and spans.sum() == 60 * 299 and not resets
    assert abs(amounts / spans * 60 - gains.mean()).max() < 5 * gains.std()


@pytest.mark.parametrize("kind", KINDS)
def test_after_a_long_dropout_the_total_is_taken_to_stand_still_but_is_still_whole(kind):
    text, gains = KINDS[kind]
    totals = 31_000 + gains.cumsum()
    totals[100:200] = 0
    _, amounts, _ = increments(text, totals)
    assert amounts.sum() == pytest.approx(gains[1:].sum()) and np.sum(amounts == 0) == 40


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("place", "before", "after"), [(100, 31_000, 0), (100, 31_000, 9e6), (1, 0, 31_000)])
def test_a_reset_a_new_meter_or_a_first_reading_of_zero_costs_one_increment(kind, place, before, after):
    text, gains = KINDS[kind]
    totals = gains.cumsum()
    totals = np.append(before + totals[:place] - totals[0], after + totals[place:] - totals[place])
    _, amounts, resets = increments(text, totals)
    assert amounts == pytest.approx(np.delete(gains, [0, place]), abs=1e-6) and resets == 1


def test_a_flow_that_really_leaps_is_kept_and_so_is_a_small_daily_count():
    gains = np.append(np.zeros(5), np.full(5, 500.0))
    assert increments(METER, gains.cumsum())[1].sum() == 2500
    assert increments(COUNTER, [0, 1, 0, 0, 1, 1])[1].tolist() == [1, 0, 1, 0]
