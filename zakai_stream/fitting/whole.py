"""Fit a whole model: each independent part in turn, and then the checks of the result."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..agreement import measure_agreement
from ..compute import Compute
from ..config import Config, Stream
from ..errors import InputError, quote
from ..model.definition import Model
from ..units import Unit
from .bayes.posterior import sample_posterior
from .checks import check_alarms, check_channel
from .differences import suggest_learning
from .fit import maximise
from .likelihood import Likelihood
from .parameters import Free
from .parts import independent_parts
from .result import Fit, Interrupted, derive
from .surface import Progress, Surface


def fit_model(
    stream: Stream, model: Model, free: list[Free], devices: list[list[Unit]], threads: int, progress: Progress,
    method: Callable[[Surface], Fit] = maximise,
) -> Fit:  # fmt: skip
    parts, whole, every = independent_parts(model, free), Fit({}, 0.0), []
    try:
        for place, (part, own) in enumerate(parts):

            def report(stage: str, done: float, place: int = place, part: Model = part) -> None:
                progress(f"{', '.join(part.observe)}, {stage}", (place + done) / len(parts))

            if not (likelihood := Likelihood(stream, part, devices)).course.rows:
                raise InputError(f"there is no reading of {' or '.join(map(quote, part.observe))} to fit")
            whole.join(fit := method(surface := Surface(likelihood, own, threads, report)))
            whole.remarks += suggest_learning(surface, fit)
            scores = likelihood.scores(fit.values)
            for (name, channel), *series in zip(part.observe.items(), scores, likelihood.readings(), strict=True):
                whole.warnings += check_channel(name, channel, stream, *series)
            every += scores
        whole.warnings += check_alarms(stream, every)
        whole.derived = derive(model, whole)
        longest = max(devices, key=len)
        if found := measure_agreement(stream, model.with_parameters(whole.values), longest, threads):
            (whole.warnings if found.far else whole.remarks).append(found.text)
    except KeyboardInterrupt as stop:
        whole.join(stop.fit if isinstance(stop, Interrupted) else Fit({}, 0.0, warnings=["the fit was interrupted"]))
        raise Interrupted(whole) from None
    return whole


@contextlib.contextmanager
def fitter(
    config: Config, stream: Stream, devices: list[list[Unit]], seed: int | None
) -> Iterator[Callable[[Model, list[Free], Progress], Fit]]:
    """Gives a function that fits a model: by maximum likelihood, or with a `seed` by sampling its posterior."""
    with contextlib.closing(Compute(config.threads) if seed is None else Compute.of(config)) as compute:
        method = maximise if seed is None else partial(sample_posterior, compute=compute, random=_generator(seed))
        yield lambda model, free, progress: fit_model(stream, model, free, devices, config.threads, progress, method)


def _generator(seed: int) -> np.random.Generator:
    if not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"the seed must be a whole number from 0, not {quote(seed)}")
    return np.random.default_rng(seed)
