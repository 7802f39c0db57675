import functools
import itertools

from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from zakai_stream.topics import filter_fault, wider_than, without_overlap

TOPICS = ["/".join(levels) for size in (1, 2, 3, 4) for levels in itertools.product(["a", "b", "c", "$s"], repeat=size)]
FILTERS = (
    st.lists(st.sampled_from(["a", "b", "$s", "+", "#"]), min_size=1, max_size=3)
    .map("/".join)
    .filter(lambda pattern: filter_fault(pattern) is None)
)


@functools.cache
def matched(pattern):
    return {topic for topic in TOPICS if topic_matches_sub(pattern, topic)}


@given(st.lists(FILTERS, max_size=6))
def test_every_wanted_topic_matches_exactly_one_subscription(patterns):
    served = without_overlap(patterns)
    assert sorted(itertools.chain(*served.values())) == sorted(set(patterns))
    assert all(matched(member) <= matched(wide) for wide, members in served.items() for member in members)
    assert not any(matched(a) & matched(b) for a, b in itertools.combinations(served, 2))
    if not any(matched(a) & matched(b) for a, b in itertools.combinations(set(patterns), 2)):
        assert served.keys() == set(patterns)


@given(FILTERS, FILTERS)
def test_wider_than_misses_no_wider_filter(narrow, other):
    if matched(narrow) < matched(other):
        assert other in wider_than(narrow)
