"""Take every ensemble through a unit. The kernels resample, propagate and reweight at each step."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats
from ...kernels.records import DIED
from ..bank.ensembles import NO_GUIDE, Bank, Job, Output
from .carriers import Carriers


@dataclass(frozen=True)
class Sweep:
    """The outputs are by group."""

    kept: dict[int, Output]  # Where the particles now stand.
    final: dict[int, Output]  # At the end of the unit. The same, unless the last steps were only previewed.
    lag: Floats  # The nodes of those steps, in seconds from the end of the unit.

    @property
    def previewed(self) -> bool:
        return self.final is not self.kept

    @property
    def died(self) -> int:
        outputs = (*self.kept.values(), *(self.final.values() if self.previewed else ()))
        return int(sum(output.results[:, DIED].sum() for output in outputs))


def sweep(bank: Bank, job: Job, rest: Floats, carriers: Carriers, pool: int, sample: int, rest_key: int) -> Sweep:
    """Run the job. If `rest` has further steps, from the job's last node, copies of the particles go on through them.

    The carriers give `pool` equally weighted states where they stop, and `sample` at the end of the unit.
    """

    def draws(total: int) -> dict[int, int]:
        return {carriers.number: -(-total // len(carriers.log_masses))}

    if len(rest) == 1:
        kept = bank.advance(replace(job, draws=draws(max(pool, sample))))
        return Sweep(kept, kept, np.empty(0))
    kept = bank.advance(replace(job, draws=draws(pool)))
    onward = replace(job, data=job.data.without_data(), nodes=rest, guide=NO_GUIDE, key=rest_key)
    final = bank.advance(replace(onward, draws=draws(sample), preview=True))
    return Sweep(kept, final, rest[:-1] - job.data.length)
