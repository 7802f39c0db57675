"""Take every ensemble through a unit. The kernels resample, propagate and reweight at each step."""

from dataclasses import dataclass
from operator import attrgetter

from ...arrays import Floats
from ..bank.ensembles import NO_GUIDE, Bank, Job, Output
from ..grid import NO_LAG
from .carriers import Carriers

_DIED = attrgetter("died")


@dataclass(slots=True)
class Sweep:
    """The outputs are by group."""

    kept: dict[int, Output]  # Where the particles now stand.
    final: dict[int, Output]  # At the end of the unit.
    previewed: bool  # Only copies of the particles took the last steps. Otherwise `final` is `kept`.
    lag: Floats  # The nodes of those steps, in seconds from the end of the unit.
    died: int


def _deaths(outputs: dict[int, Output]) -> int:
    return sum(map(_DIED, outputs.values()))


def sweep(bank: Bank, job: Job, nodes: Floats, carriers: Carriers, sample: int) -> Sweep:
    """Run the job. If it stops short of the last of the `nodes`, copies go on, and a `sample` is drawn from those."""
    kept = bank.advance(job)
    if len(job.nodes) == len(nodes):
        return Sweep(kept, kept, False, NO_LAG, _deaths(kept))
    rest, data, key = nodes[len(job.nodes) - 1 :], job.data.without_data(), job.key ^ 1  # Keys need only differ.
    final = bank.advance(Job(job.shape, data, rest, NO_GUIDE, job.centre, key, carriers.draws(sample), preview=True))
    return Sweep(kept, final, True, rest[:-1] - job.data.length, _deaths(kept) + _deaths(final))
