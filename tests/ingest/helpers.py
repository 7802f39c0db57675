import numpy as np

from tests.zoo import toml
from zakai_stream import parse_config
from zakai_stream.ingest.payloads.messages import Message, MessageReader
from zakai_stream.ingest.payloads.reader import stack
from zakai_stream.ingest.sequencing.sequencer import Sequencer


def stream(settings="", channels=("y",), kind="samples"):
    return parse_config(toml({"x": ("-x", 1, 0)}, dict.fromkeys(channels, ("x", 0.1)), kind, settings)).stream()


def read(payloads, settings="", channels=("y",), kind="samples", arrival=1000.0):
    """The rows of some messages, and the complaints about them."""
    complaints = []
    reader = MessageReader(stream(settings, channels, kind), lambda _, text: complaints.append(text))
    payloads = payloads if isinstance(payloads, list) else [payloads]
    messages = [
        item
        if isinstance(item, Message)
        else Message("in", item if isinstance(item, bytes) else item.encode(), arrival)
        for item in payloads
    ]
    return stack(reader.read(messages), reader.payloads.width), complaints


def units(chosen, *blocks):
    """What the estimator would be given, in a form that compares; and the sequencer's state."""
    sequencer = Sequencer(chosen)
    closed = [unit for block in blocks for unit in sequencer.feed(np.array(block, dtype=float))]
    closed += sequencer.finish()
    return [(unit.index, np.nan_to_num(unit.rows, nan=-999).tolist()) for unit in closed], sequencer.state
