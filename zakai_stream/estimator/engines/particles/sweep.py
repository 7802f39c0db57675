"""Take every ensemble through a unit. The kernels resample, propagate and reweight at each step."""

from ....arrays import Floats
from ...grid import NO_LAG
from ...randomness import PREVIEW, Randomness
from .bank.ensembles import NO_GUIDE, Bank, Job, Output
from .carriers import Carriers


def sweep(
    bank: Bank, job: Job, nodes: Floats, carriers: Carriers, sample: int, random: Randomness
) -> tuple[Output, Output, Floats]:
    """The outputs where the particles are kept, and at the end of the unit; and the nodes between, from that end.

    The two are one, unless the job stops short of the last of the `nodes`. Then only copies of the particles go on, and
    a `sample` is drawn from those.
    """
    kept = bank.advance(job)
    if len(job.nodes) == len(nodes):
        return kept, kept, NO_LAG
    rest, data, draws = nodes[len(job.nodes) - 1 :], job.data.without_data(), carriers.draws(sample)
    final = bank.advance(Job(job.shape, data, rest, NO_GUIDE, job.centre, random.key(PREVIEW), draws, preview=True))
    return kept, final, rest[:-1] - data.length
