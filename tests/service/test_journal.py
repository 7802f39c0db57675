import contextlib
import tempfile
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from tests.marks import examples
from zakai_stream.ingest.payloads.messages import Message
from zakai_stream.service.storage.journal import Journal

KEYS = st.sampled_from([("s", "a"), ("s", "b")])
APPENDS = st.dictionaries(KEYS, st.lists(st.sampled_from([1, 5000, 200_000]), min_size=1, max_size=3))


@examples(60)
@given(st.lists(APPENDS | st.tuples(st.sampled_from(["read", "rewind", "forget"]), KEYS), max_size=14))
def test_each_device_reads_its_own_messages_once_and_in_order_from_memory_or_from_disk(actions):
    written, read, reached = {}, {}, {}

    def read_some(key):
        messages, reached[key], damaged = journal.read(key, reached.get(key, 0))
        read.setdefault(key, []).extend(messages)
        assert not damaged
        return messages

    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Journal(Path(folder))) as journal:
        for time, action in enumerate(actions):
            if isinstance(action, dict):
                batches = {
                    key: [Message(key[1], bytes(size), time + at / 4) for at, size in enumerate(sizes)]
                    for key, sizes in action.items()
                }
                journal.append(batches)
                written |= {key: written.get(key, []) + batch for key, batch in batches.items()}
            elif action[0] == "read":
                read_some(action[1])
            else:
                read[action[1]], reached[action[1]] = [], 0
                if action[0] == "forget":
                    journal.retire(action[1], journal.position)
                    written[action[1]] = []
        for key, messages in written.items():
            while read_some(key):
                pass
            assert read[key] == messages
