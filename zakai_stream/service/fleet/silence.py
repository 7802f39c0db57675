"""Under `close_after`, note in the journal that a sensor has been silent.

Only a broker that could have delivered a reading can show that there was none. So before any note the broker must
answer a request, which it does behind all that it has sent. After a spell in which the daemon was not hearing it, the
broker may hold more than it has sent, and the notes wait until that backlog has had time to come.
"""

import asyncio
import math
import time
from collections.abc import Iterable

from ...config import Stream
from ...ingest.payloads.messages import silence_note
from ..broker.intake import Intake
from ..broker.session import Session
from .device import Device
from .registry import Registry
from .scheduler import Scheduler

_HITCH = 0.5  # Seconds. A longer delay, of this loop or of the broker's answer, is a spell of not hearing.
_LONGEST_BACKLOG = 60.0  # Seconds that one is waited for, on a broker that is never quiet.


class Silences:
    def __init__(self, registry: Registry, scheduler: Scheduler, intake: Intake, session: Session) -> None:
        self._registry, self._scheduler, self._intake, self._session = registry, scheduler, intake, session

    def _is_due(self, device: Device, now: float, connected: float) -> bool:
        patience = device.stream.close_after
        if (
            patience is None
            or now < connected + patience
            or device.progress is None
            or now <= device.progress.closing_due
        ):
            return False
        working = device in self._scheduler.busy or device.behind or self._intake.holds(device.key)
        return not working and device.until is None

    async def run(self, streams: Iterable[Stream]) -> None:
        waits = [min(item.close_after, item.unit) for item in streams if item.close_after]
        tick = min(max(min(waits) / 4, 0.02), 1.0) if waits else math.inf
        intake, session, connections = self._intake, self._session, 0
        connected, backlog, last = math.inf, _LONGEST_BACKLOG, time.monotonic()
        while True:
            received, idle = intake.received, intake.idle
            await asyncio.sleep(tick)
            now = time.time()
            if connections != session.connections:  # The sensors may need a while to connect again too.
                connections, connected, backlog = session.connections, now, _LONGEST_BACKLOG
            due = [device for device in self._registry.devices.values() if self._is_due(device, now, connected)]
            hearing = session.subscribed and intake.keeping_up and (not due or await session.is_answering())
            before, last = last, time.monotonic()
            if not hearing or last - before > tick + _HITCH:  # A backlog is taken to come as fast as it built up.
                backlog = min(backlog + last - before, _LONGEST_BACKLOG)
                continue
            quiet = due and idle and received == intake.received
            backlog = 0.0 if quiet else max(backlog - (last - before), 0.0)
            for device in () if backlog else due:
                if self._registry.devices.get(device.key) is device and self._is_due(device, now, connected):
                    intake.note(device.key, silence_note(now, device.stream.close_after or 0.0))
