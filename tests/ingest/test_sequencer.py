import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.marks import examples
from tests.zoo import toml
from zakai_stream import parse_config
from zakai_stream.ingest.sequencing.sequencer import Sequencer

from .helpers import stream, units

PLAIN = stream()
YEAR = 365 * 86400


def rows(first, last, rate=10, dt=0.0):
    times = np.arange(first * rate, last * rate) / rate
    return np.column_stack([times, np.full(len(times), dt), np.sin(1e3 * times)])


def indices(found):
    return [index for index, _ in found[0]]


def test_a_unit_closes_when_the_data_reaches_its_end():
    samples, increments = Sequencer(PLAIN), Sequencer(stream("", kind="increments"))
    assert not list(samples.feed(rows(0, 1))) and [unit.end for unit in samples.feed(rows(1, 2)[:1])] == [1]
    assert [len(unit.rows) for unit in increments.feed(rows(0, 3, dt=0.1))] == [10, 10, 10]


@pytest.mark.parametrize("start", [0, -3, 1_745_838_000])
def test_units_that_floats_cannot_hold_exactly(start):
    found, _ = units(stream("unit = 0.1", kind="increments"), rows(start, start + 30, 100, dt=0.01))
    assert [len(held) for _, held in found] == [10] * 300


def test_it_starts_at_the_first_unit_with_a_value_and_fills_short_gaps():
    found, _ = units(PLAIN, [[3.5, 0, np.nan], [5.5, 0, 1], [8.5, 0, 2]])
    assert [(index, len(held)) for index, held in found] == [(5, 1), (6, 0), (7, 0), (8, 1)]


def test_repeats_count_once_and_different_readings_at_one_stamp_all_count():
    clean = rows(0, 40)
    found, state = units(PLAIN, clean[:15], clean[12:350], clean[:355], clean[355:])
    assert found == units(PLAIN, clean)[0] and state.clock_steps == 0
    assert len(units(PLAIN, [[0.5, 0, 1], [0.5, 0, 2], [0.5, 0, 1]])[0][0][1]) == 2


def test_reordering_within_lateness_changes_nothing_and_later_data_is_counted():
    clean = rows(0, 30)
    shuffled = clean[np.argsort(clean[:, 0] + np.random.default_rng(0).uniform(0, 2, len(clean)))]
    assert units(stream("lateness = 2"), shuffled)[0] == units(PLAIN, clean)[0]
    found, state = units(stream("lateness = 2"), clean[:200], [[16.55, 0, 9]], clean[200:])
    assert found == units(PLAIN, clean)[0] and state.counts["late"] == 1


@pytest.mark.parametrize("stamp", [0, 4_070_908_800])
@pytest.mark.parametrize(("place", "length"), [(0, 1), (1, 1), (55, 1), (100, 1), (0, 8), (1, 8), (55, 8)])
def test_a_stray_stamp_changes_nothing(stamp, place, length):
    clean = rows(1_745_838_000, 1_745_838_010)
    assert units(PLAIN, clean[:place], rows(stamp, stamp + 1)[:length], clean[place:])[0] == units(PLAIN, clean)[0]


@pytest.mark.parametrize("step", [YEAR, 3600, -3600, -40])
def test_a_clock_that_has_stepped_is_followed_with_nothing_lost(step):
    before, after = rows(5000, 5050), rows(5050 + step, 5070 + step) + np.array([0, 0, 5])
    found, state = units(PLAIN, before, after[:7], [[4_070_908_800, 0, 1]], before[-3:], after[7:])
    assert found == units(PLAIN, before)[0] + units(PLAIN, after)[0] and state.clock_steps == 1


def test_a_gap_of_some_hundred_units_is_filled():
    assert indices(units(PLAIN, rows(0, 2), rows(500, 501)[:1])) == list(range(501))


def test_a_feed_far_sparser_than_its_unit_loses_nothing():
    found, _ = units(PLAIN, [[t, 0, 1] for t in range(0, 20_000, 2000)])
    assert [index for index, held in found if held] == list(range(0, 20_000, 2000))


def test_scale_offset_and_sentinels():
    found, _ = units(stream("scale.y = 0.5\noffset.y = 10\nmissing = [-127]"), [[0.1, 0, 4], [0.2, 0, -127]])
    assert found == [(0, [[0.1, 0, 12]])]
    assert units(stream("offset = 10", kind="increments"), [[0, 0.5, 4]])[0] == [(0, [[0, 0.5, 9]])]


@pytest.mark.parametrize("rate", [0.0, 40.0])
def test_running_totals_with_a_reset_give_the_increments(rate):
    clean = rows(0, 20, 8, dt=0.125)
    clean[:, 2] = np.round(np.random.default_rng(0).normal(rate / 8, 0.035, 160) * 1024) / 1024
    totals = rows(0, 21, 8)[:161]
    totals[:, 2] = 1000 + np.append(0, clean[:, 2].cumsum())
    totals[100:, 2] -= totals[99, 2]
    found, state = units(stream("cumulative = true", kind="increments"), totals)
    assert found == units(stream("", kind="increments"), clean)[0] and state.totals.resets == 1


@examples(60)
@given(
    st.lists(
        st.tuples(st.sampled_from([0, 0.1, 0.1, 0.3, 1, 4, -0.2, -3, 150, -500, 1e7]), st.integers(1, 30)),
        min_size=1,
        max_size=12,
    ),
    st.sampled_from(["", "lateness = 0.5", "cumulative = true"]),
    st.integers(2, 90),
)
def test_the_split_into_blocks_never_matters(moves, setting, size):
    times = np.cumsum([step if index == 0 else 0.125 for step, count in moves for index in range(count)])
    block = np.column_stack([times, np.zeros(len(times)), np.arange(len(times)) % 7])
    chosen = stream(setting, kind="increments" if "cumulative" in setting else "samples")
    singly, state = units(chosen, *block[:, None])
    for blocks in ([block], [block[first : first + size] for first in range(0, len(block), size)]):
        found, other = units(chosen, *blocks)
        assert (found, other.counts) == (singly, state.counts)


@examples(80)
@given(
    st.lists(
        st.tuples(st.sampled_from([0, 0.1, 1, 4, -0.2, -3, -12, 150, -500, 1e7]), st.sampled_from([1, 1, 2, 30])),
        min_size=1,
        max_size=25,
    ),
    st.sampled_from(["", "lateness = 0.5", "missing = [3]"]),
    st.sampled_from([0.5, -0.5]),
)
def test_each_reading_has_one_outcome(moves, setting, pace):
    times = np.cumsum([step if index == 0 else pace for step, count in moves for index in range(count)])
    found, state = units(stream(setting), np.column_stack([times, np.zeros(len(times)), np.arange(len(times)) % 7]))
    assert sum(state.counts.values()) == len(times)
    assert state.counts["used"] == sum(len(held) for _, held in found)


def test_the_counts_of_a_file_that_runs_backwards_and_of_a_clock_that_steps_back():
    found, state = units(PLAIN, rows(0, 60, 1)[::-1])
    assert state.counts["late"] + state.counts["stray"] == 60 - sum(len(held) for _, held in found)
    _, state = units(PLAIN, rows(5000, 5010), rows(100, 110), [[103.05, 0, np.nan], [103.05, 0, 1]])
    assert {name: count for name, count in state.counts.items() if count} == {"used": 200, "empty": 1, "late": 1}


@pytest.mark.parametrize(("outage", "rate"), [(60, 1), (20, 50), (600, 0.2)])
def test_the_lateness_that_the_manual_gives_for_aws_keeps_a_backlog_that_comes_amid_live_data(outage, rate):
    """The daemon is away from 100 s on. What was stored then comes at ten messages a second."""
    times = np.arange(0, 1000, 1 / rate)
    clean, stored = np.column_stack([times, 0 * times, np.sin(times)]), (times >= 100) & (times < 100 + outage)
    mixed = clean[np.argsort(np.where(stored, 100 + outage + stored.cumsum() / 10, times), kind="stable")]
    assert units(stream(f"lateness = {max(outage, stored.sum() / 10) + 1}"), mixed)[0] == units(PLAIN, clean)[0]
    assert units(PLAIN, mixed)[0] != units(PLAIN, clean)[0]


def test_a_cached_value_counts_once():
    sent = [[0, 0, 1, 5], [0.5, 0, 1, 6], [1, 0, 1, 6], [2, 0, 2, 6], [3, 0, np.nan, 6], [4, 0, 2, 6], [5, 0, 1, 6]]
    found, state = units(stream("skip_unchanged = true", ("y", "z")), sent)
    assert [row for _, held in found for row in held] == [sent[0], [0.5, 0, -999, 6], [2, 0, 2, -999], [5, 0, 1, -999]]
    assert (state.counts["used"], state.counts["duplicate"]) == (4, 3)


def test_a_recalled_input_that_is_delivered_again_changes_nothing():
    driven = parse_config(toml({"x": ("u", 1, 0)}, {"y": ("x", 1)}, extra="[models.m.inputs.u]")).stream()
    shared, reading = np.array([[1.0, 0, np.nan, 2], [1.5, 0, np.nan, 3]]), np.array([[1.5, 0, 7, np.nan]])

    def inputs(*blocks):
        (sequencer := Sequencer(driven)).recall(shared)
        (unit,) = [*sequencer.feed(np.concatenate(blocks)), *sequencer.finish()]
        return unit.inputs["u"][:, 1].tolist()

    assert inputs(reading) == inputs(reading, shared, reading) == [3]
