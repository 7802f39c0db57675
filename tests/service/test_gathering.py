"""A large fleet's messages and checkpoints wait for others, to share a sync, unless that would hold things up."""

import asyncio
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest

from tests.processes import wait_for
from zakai_stream.ingest.payloads.messages import Message
from zakai_stream.service.broker.intake import Intake
from zakai_stream.service.fleet.saving import Saver

FOR_EVER = 3600.0


@pytest.mark.parametrize(("bursts", "each", "syncs"), [(16, 8, [64]), (1, 20, [20])])
async def test_messages_wait_only_while_more_keep_coming(monkeypatch, bursts, each, syncs):
    """A burst comes during each wait. A broker that allows twenty in flight sends just one, until it is answered."""
    acknowledged, packets, sleep = [], iter(range(1, 1000)), asyncio.sleep
    left = [5, *[each] * bursts]
    left[1] -= 5

    async def next_burst(seconds):
        for _ in range(left.pop(0) if left else 0):
            intake.receive(Message("in", b"1", 0.0, next(packets)))
        await sleep(0)

    monkeypatch.setattr(asyncio, "sleep", next_burst)
    with ThreadPoolExecutor(1) as disk:
        intake = Intake(Mock(), disk, lambda message: [(("s", ""), message)], Mock(), lambda: FOR_EVER)
        intake.attach(Mock(gathering=True, acknowledge=lambda some: acknowledged.append(len(some))))
        running = asyncio.create_task(intake.run())
        await asyncio.to_thread(wait_for, lambda: acknowledged, 20)
        running.cancel()
    assert acknowledged == syncs


def device(number):
    found = Mock(key=("s", str(number)), position=5, saved_position=0, needed_after=0, tallies=Counter())
    found.checkpoints.write.return_value = 0
    return found


@pytest.mark.parametrize("count", [3, 129])
def test_checkpoints_share_a_sync_and_wait_no_longer_at_a_stop_or_in_a_crowd(count):
    journal, devices = Mock(), list(map(device, range(count)))
    saver = Saver(journal, Mock(), lambda: FOR_EVER)
    try:
        for item in devices:
            saver.add(item, b"state")
            time.sleep(0.02 * (count == 3))
        if count == 3:
            assert not journal.sync.called
            saver.finish_by(time.monotonic() + FOR_EVER)
        wait_for(lambda: not any(map(saver.holds, devices)), 20)
    finally:
        saver.finish_by(0.0)
        saver.close()
    assert journal.sync.call_count == 1
    for item in devices:
        item.checkpoints.write.assert_called_once_with(5, b"state")
