"""Give some lanes a turn on a host: read the journal, filter, post the estimates, and hand on any checkpoints."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..storage.journal import Journal, StorageError
from .device import Lane
from .saving import Saver
from .tasks import Failure, Order, Runners, Turn
from .workers import Host

_PACE_MEMORY = 8  # Calls.


class Errand(NamedTuple):
    lane: Lane
    leave: bool  # Its filter is to come off the host.


class Turns:
    """Safe to call from several threads, with different lanes."""

    def __init__(self, journal: Journal, home: Runners, saver: Saver) -> None:
        self._journal, self._home, self._saver = journal, home, saver
        self.posted: Callable[[], object] = lambda: None

    def _post(self, lanes: Sequence[Lane]) -> None:
        if posts := [post for lane in lanes for post in lane.unposted]:
            self._journal.post(posts)
            for lane in lanes:
                lane.unposted = []
            self.posted()

    def take(self, host: Host, errands: Sequence[Errand], seconds: float) -> dict[Lane, Failure | StorageError]:
        """The lanes share so many `seconds`. Return those that failed. On `HostLost`, all must be abandoned."""
        failed: dict[Lane, Failure | StorageError] = {}
        orders: dict[Lane, Order] = {}
        for lane, leave in errands:
            try:
                self._post([lane])  # Any that a full disk has held up.
                if lane.host is None and lane.parcel is None:
                    lane.recover()
                orders[lane] = lane.order(seconds / len(errands), may_save=self._saver.has_room, leave=leave)
                lane.host = host
            except Exception as error:
                failed[lane] = error if isinstance(error, StorageError) else Failure.of(error)
        began = time.thread_time()
        turns = dict(zip(orders, host.serve(list(orders.values())), strict=True))
        sound = {lane: turn for lane, turn in turns.items() if isinstance(turn, Turn)}
        failed |= {lane: turn for lane, turn in turns.items() if isinstance(turn, Failure)}
        # Here a turn also waits for the other threads, so only its own time says what it costs.
        _note_pace(sound, time.thread_time() - began if host is self._home else None)
        for lane, turn in sound.items():
            lane.note(orders[lane], turn)
        try:
            self._post(list(sound))
        except StorageError as error:
            return failed | dict.fromkeys(sound, error)
        for lane, turn in sound.items():
            if turn.snapshot is not None and not lane.ending:
                self._saver.add(lane, turn.snapshot)
        return failed


def _note_pace(turns: dict[Lane, Turn], busy: float | None) -> None:
    """`busy` is the processor time of them all, if that is known."""
    spent = sum(turn.seconds for turn in turns.values())
    scale = busy / spent if busy is not None and spent else 1.0
    for fleet in {id(lane.fleet): lane.fleet for lane in turns}.values():
        own = [turn for lane, turn in turns.items() if lane.fleet is fleet]
        made = sum(len(turn.estimates) for turn in own)
        pace = scale * sum(turn.seconds for turn in own) / (made or len(own))
        if made or (math.isinf(fleet.pace) and fleet.stream.is_exact):  # Reading alone says nothing of other engines.
            fleet.pace = pace + (min(fleet.pace, _PACE_MEMORY * pace) - pace) * (1 - 1 / _PACE_MEMORY)
