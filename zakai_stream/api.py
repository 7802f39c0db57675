"""Whole recordings from Python: `replay`, `fit`, `likelihood` and `simulate`. `docs/python.md` describes them."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .config import Config, Stream
from .config.loading import config_of
from .errors import ConfigError, InputError, quote
from .fitting.choosing import choose_free, pick_model
from .fitting.gathering import gather
from .fitting.parameters import NOISE
from .fitting.result import joined
from .fitting.unbiased import UnbiasedLikelihood
from .fitting.whole import fitter
from .flat import flat_row
from .frames import Data, as_file, as_table
from .ingest.files.recordings import Recording
from .model.definition import Model
from .replaying import replayed
from .simulation import Simulator, read_inputs
from .wire import labels_of

log = logging.getLogger(__name__)
Settings = Config | Mapping[str, Any]


def _configured(config: Settings, stream: str | None, keys: dict[str, Any]) -> tuple[Config, Stream]:
    if isinstance(config, Mapping) and "models" not in config:
        own = {
            "models": ["model"],
            "kind": "samples",
            **keys,
            "estimator": {"exact": True, **keys.get("estimator", {})},
        }
        config, keys = {"models": {"model": config}, "streams": {"data": own}}, {}
    if keys:
        raise ConfigError(f"{quote(next(iter(keys)))} is for a lone model; a whole configuration has its own streams")
    if not isinstance(config, Config | Mapping):
        raise ConfigError(f"a {type(config).__name__} is no configuration; give a dict, or use load_config")
    config = config if isinstance(config, Config) else config_of(config, "<dict>")
    return config, config.stream(stream)


def replay(config: Settings, data: Data, *, hindsight: bool = False, stream: str | None = None, **keys: Any) -> Any:
    """Filter a recording, and give a flat table with a row for each unit. With `hindsight`, smooth it too.

    `config` is a configuration, or a lone model as a dict; `keys` are then those of its stream, such as `unit`.
    """
    whole, chosen = _configured(config, stream, keys)
    columns: dict[str, list[Any]] = {}
    with as_file(data) as path:
        recording = Recording(path, chosen)
        for estimate in replayed(whole, chosen, recording, path, roster=recording.roster, hindsight=hindsight):
            for name, value in flat_row(estimate).items():
                columns.setdefault(name, []).append(value)
    return as_table(columns, data)


@dataclass(frozen=True)
class Fitted:
    """What `fit` returns. A parameter that has a warning has no standard error, and no row in the covariance."""

    config: Config
    values: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float
    warnings: list[str]
    covariance: dict[str, dict[str, float]] = field(default_factory=dict)
    derived: dict[str, tuple[float, float]] = field(default_factory=dict)
    draws: dict[str, np.ndarray] = field(default_factory=dict)


def _recordings(stream: Stream, data: Data) -> Iterator[tuple[str, Iterator[tuple[str | None, np.ndarray]]]]:
    for item in data if isinstance(data, list | tuple) else [data]:
        with as_file(item) as path:
            yield path, Recording(path, stream).by_device()


def likelihood(
    config: Settings, data: Data, model: str | None = None, *, stream: str | None = None, **keys: Any
) -> UnbiasedLikelihood:
    """A function `f(parameters={}, seed=0)`, whose `sign * exp(log)` is unbiased for the likelihood of all the data."""
    whole, chosen = _configured(config, stream, keys)
    picked = pick_model(chosen, model)
    return UnbiasedLikelihood(chosen, picked, gather(chosen, _recordings(chosen, data), 0)[0], whole.threads)


def _with_values(model: Model, values: dict[str, float]) -> Model:
    observe = {name: replace(item, noise=values.get(NOISE + name, item.noise)) for name, item in model.observe.items()}
    return replace(
        model, parameters={name: values.get(name, old) for name, old in model.parameters.items()}, observe=observe
    )


def fit(
    config: Settings, data: Data, *, free: Sequence[str] = (), model: str | None = None, stream: str | None = None,
    bayes: bool = False, seed: int = 0, **keys: Any,
) -> Fitted:  # fmt: skip
    """Estimate the `free` parameters, by default all, by maximum likelihood; or with `bayes`, sample their posterior.

    `data` may be a list of independent recordings. The rest is as for `replay`.
    """
    whole, chosen = _configured(config, stream, keys)
    wanted = choose_free(chosen, model, [free] if isinstance(free, str) else list(free), [], {}, bayes=bayes)
    devices, _ = gather(chosen, _recordings(chosen, data), 0 if bayes else max(len(own) for _, own in wanted))
    with fitter(whole, chosen, devices, seed if bayes else None) as run:
        fits = {item.name: run(item, own, lambda *_: None) for item, own in wanted}
    models = {
        name: _with_values(item, fits[name].values) if name in fits else item for name, item in whole.models.items()
    }
    streams = {
        name: replace(item, models=tuple(models[old.name] for old in item.models))
        for name, item in whole.streams.items()
    }
    all_fits = joined(fits)
    for warning in all_fits.warnings:
        log.warning("%s", warning)
    for remark in all_fits.remarks:
        log.info("%s", remark)
    return Fitted(
        replace(whole, models=models, streams=streams), all_fits.values, all_fits.errors, all_fits.log_likelihood,
        all_fits.warnings, all_fits.covariance, all_fits.derived, all_fits.draws,
    )  # fmt: skip


def simulate(
    config: Settings, duration: float, *, every: float | None = None, seed: int = 0, inputs: Data = None,
    model: str | None = None, stream: str | None = None, **keys: Any,
) -> dict[str, np.ndarray]:  # fmt: skip
    """Draw a reading `every` so many seconds from time 0, and the true state, as columns that `replay` can take."""
    _, chosen = _configured(config, stream, keys)
    period = every or chosen.period or chosen.unit / 20
    if not (0 < period < math.inf and 0 < duration < math.inf):
        raise InputError("`duration` and `every` must be numbers above 0")
    driving = None
    if inputs is not None:
        with as_file(inputs) as path:
            driving = read_inputs(path, chosen, 0.0)
    simulator = Simulator(chosen, pick_model(chosen, model), period, 0.0, seed, driving)
    rows, states = simulator.draw(math.ceil(duration / period - 1e-9) + chosen.cumulative)
    names, table = simulator.table(rows, states)
    return dict(zip(names, table.T.copy(), strict=True)) | {
        key: np.full(len(rows), text) for key, text in labels_of(chosen, None).items()
    }
