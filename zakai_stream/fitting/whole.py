"""Fit a whole model: each independent part in turn, and then the checks of the result."""

from collections.abc import Callable

from ..config import Stream
from ..model.definition import Model
from ..units import Unit
from .checks import check_alarms, check_channel
from .fit import Fit, maximise
from .likelihood import Likelihood
from .parameters import Free
from .parts import independent_parts


def fit_model(
    stream: Stream, model: Model, free: list[Free], units: list[Unit], threads: int,
    progress: Callable[[str, float], None],
) -> Fit:  # fmt: skip
    parts, whole, every = independent_parts(model, free), Fit({}, {}, 0.0), []
    for place, (part, own) in enumerate(parts):

        def report(stage: str, done: float, place: int = place, part: Model = part) -> None:
            progress(f"{', '.join(part.observe)}, {stage}", (place + done) / len(parts))

        likelihood = Likelihood(stream, part, units, threads)
        fit = maximise(likelihood, own, report)
        scores = likelihood.scores(fit.values)
        for (name, channel), *series in zip(part.observe.items(), scores, likelihood.readings(), strict=True):
            fit.warnings += check_channel(name, channel, stream, *series)
        whole.values |= fit.values
        whole.errors |= fit.errors
        whole.log_likelihood += fit.log_likelihood
        whole.warnings += fit.warnings
        every += scores
    whole.warnings += check_alarms(stream, every)
    return whole
