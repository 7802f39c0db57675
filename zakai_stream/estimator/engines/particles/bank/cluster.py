"""The bank on Dask workers.

Ensembles stay on their workers, in actors; a unit's observations go out and its sums come back. An actor dies with its
worker, so this side keeps a recent copy of the ensembles and the jobs since, and plays them again on new actors.
"""

import logging
import time
from asyncio import CancelledError
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .....arrays import Integers
from .....cluster import PATIENCE, Remote, is_loss, live_workers
from .ensembles import Group, Job, Output
from .local import LocalBank

log = logging.getLogger(__name__)
_JOBS_KEPT = 256  # Then the ensembles are fetched, so that a lost worker never costs more units than this.
Change = tuple[int, Group | None]  # Add a group, or drop it.


class _Share(LocalBank):
    """One worker's part of the bank."""

    def __call__(self, changes: list[Change], job: Job | None) -> Output | dict[int, Group]:
        """Advance; or, with no job, export."""
        for number, group in changes:
            self.drop(number) if group is None else self.add(number, group)
        return self.advance(job) if job is not None and self.export() else self.export()


@dataclass
class _Post:
    remote: Remote
    changes: list[Change] = field(default_factory=list)
    members: dict[int, Integers] = field(default_factory=dict)  # By group: which of its ensembles are here.
    loads: dict[int, float] = field(default_factory=dict)


class ClusterBank:
    def __init__(self, get_client: Callable[[], Any]) -> None:
        self._get_client = get_client
        self._client: Any = None  # The one that the actors were made through.
        self._posts: list[_Post] = []
        self._copy: dict[int, Group] = {}
        self._history: list[Change | Job] = []
        self._groups: dict[int, Group] = {}  # As they were added or last fetched: for their tables.

    def add(self, number: int, group: Group) -> None:
        self._change((number, group))

    def drop(self, number: int) -> None:
        self._change((number, None))

    def close(self) -> None:
        self._posts, self._copy, self._history, self._groups = [], {}, [], {}

    def _change(self, change: Change) -> None:
        self._history.append(change)
        self._place(change)

    def _place(self, change: Change) -> None:
        """Deal a group's ensembles out, dearest first, each to the worker with least to do."""
        number, group = change
        if group is None:
            del self._groups[number]
            for post in self._posts:
                if post.members.pop(number, None) is not None:
                    del post.loads[number]
                    post.changes.append(change)
            return
        self._groups[number] = group
        if not self._posts:
            return
        loads, owners = np.array([sum(post.loads.values(), 0.0) for post in self._posts]), np.empty(len(group.costs))
        for index in np.argsort(-group.costs):
            owners[index] = owner = loads.argmin()
            loads[owner] += group.costs[index]
        for place, post in enumerate(self._posts):
            if len(members := np.flatnonzero(owners == place)):
                post.members[number], post.loads[number] = members, float(group.costs[members].sum())
                post.changes.append((number, group.select(members)))

    def _call(self, job: Job | None) -> list[Any]:
        answers = [post.remote.call(post.changes, job) for post in self._posts]
        replies = [answer() for answer in answers]
        for post in self._posts:
            post.changes = []
        return replies

    def _rebuild(self) -> None:
        while not (addresses := live_workers(self._client)):
            log.warning("the Dask scheduler has no workers; waiting for one")
            time.sleep(PATIENCE)
        self._posts = [_Post(Remote(self._client, address, _Share)) for address in addresses]
        self._groups = {}
        for step in (*self._copy.items(), *self._history):
            self._call(step) if isinstance(step, Job) else self._place(step)

    def _surely(self, job: Job | None) -> list[Any]:
        while True:
            if (client := self._get_client()) is not self._client:
                self._client, self._posts = client, []
            try:
                if not self._posts:
                    self._rebuild()
                return self._call(job)
            except (Exception, CancelledError) as error:
                connected = self._client.status == "running"
                if connected and not is_loss(error):
                    raise
                what = "a Dask worker" if connected else "the Dask scheduler"
                log.warning("lost %s (%s); the ensembles are being rebuilt", what, str(error)[:100])
                self._posts = []
                time.sleep(0.2)

    def _holders(self, replies: list[Any], number: int) -> tuple[list[Any], Integers]:
        """The replies that have some of a group; and the places of its ensembles among theirs, laid end to end."""
        held = [(post, reply) for post, reply in zip(self._posts, replies, strict=True) if number in post.members]
        return [reply for _, reply in held], np.concatenate([post.members[number] for post, _ in held]).argsort()

    def advance(self, job: Job) -> Output:
        replies, results, rows, first, draws = self._surely(job), [], {}, 0, np.empty((0, 0, 0))
        if not job.preview:
            self._history.append(job)
        for number in self._groups:
            outputs, places = self._holders(replies, number)
            results.append(np.concatenate([output.of(number) for output in outputs])[places])
            rows[number] = slice(first, first := first + len(places))
            if number == job.draws[0]:
                draws = np.concatenate([output.draws for output in outputs], axis=1).take(places, axis=1)
        if len(self._history) > _JOBS_KEPT:
            self.export()
        died, cost = sum(reply.died for reply in replies if reply), sum(group.cost for group in self._groups.values())
        return Output(np.concatenate(results), rows, draws, died, cost)

    def export(self) -> dict[int, Group]:
        if any(isinstance(step, Job) for step in self._history):
            replies = self._surely(None)
            for number, group in self._groups.items():
                held, places = self._holders(replies, number)
                rows = [part[number].rows(at).ravel() for part in held for at in range(len(part[number].table))]
                storage = np.concatenate([rows[place] for place in places])
                self._groups[number] = Group.restore(group.table, group.states, storage)
            if live_workers(self._client) != [post.remote.address for post in self._posts]:
                self._posts = []  # Workers have joined: deal the ensembles out again.
        self._copy, self._history = dict(self._groups), []
        return dict(self._groups)
