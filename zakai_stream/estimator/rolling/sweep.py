"""Take every ensemble through a unit. The kernels resample, propagate and reweight at each step."""

from dataclasses import dataclass

from ...arrays import Floats
from ..bank.ensembles import NO_GUIDE, Bank, Job, Output


@dataclass(slots=True)
class Sweep:
    """The outputs are by group."""

    kept: dict[int, Output]  # Where the particles now stand.
    final: dict[int, Output]  # At the end of the unit.
    previewed: bool  # Only copies of the particles took the last steps. Otherwise `final` is `kept`.
    lag: Floats  # The nodes of those steps, in seconds from the end of the unit.

    @property
    def died(self) -> int:
        outputs = [*self.kept.values(), *self.final.values()] if self.previewed else self.kept.values()
        return sum([output.died for output in outputs])


def sweep(bank: Bank, job: Job, rest: Floats, final_draws: tuple[int, int], rest_key: int) -> Sweep:
    """Run the job. If `rest` has further steps, from the job's last node, copies of the particles take them."""
    kept = bank.advance(job)
    if len(rest) == 1:
        return Sweep(kept, kept, False, rest[:0])
    onward = Job(
        job.shape,
        job.data.without_data(),
        rest,
        NO_GUIDE,
        job.centre,
        rest_key,
        final_draws,
        preview=True,
    )
    return Sweep(kept, bank.advance(onward), True, rest[:-1] - job.data.length)
