"""Which of a stream's models to fit, and which of their parameters."""

from dataclasses import replace

from ..config import Stream
from ..errors import ConfigError, choices, quote
from ..model.definition import Model
from .parameters import NOISE, Free, free_parameters, with_priors


def _with_equations(model: Model) -> Model:
    if model.template:
        raise ConfigError(
            f"model {quote(model.name)} is `auto`, and has no equations; `zakai-stream learnt` writes out those that "
            "a device has chosen"
        )
    return model


def pick_model(stream: Stream, name: str | None) -> Model:
    """The first, unless one is named."""
    models = {model.name: model for model in stream.models}
    if name is not None and name not in models:
        raise ConfigError(f"stream {quote(stream.name)} has no model {quote(name)}; {choices(name, models)}")
    return _with_equations(stream.models[0] if name is None else models[name])


def choose_free(
    stream: Stream,
    only: str | None,
    wanted: list[str],
    kept_positive: list[str],
    bounds: dict[str, tuple[float, float]],
    *,
    bayes: bool = False,
) -> list[tuple[Model, list[Free]]]:
    """Each model to fit, with its free parameters. Those that share no channel are no rivals, and are all fitted."""
    channels = [name for model in stream.models if not model.template for name in model.observe]
    rivals = len(set(channels)) < len(channels)
    if only is None and rivals:
        raise ConfigError(
            f"the stream has several models; pick one with --model: {', '.join(m.name for m in stream.models)}"
        )
    written = [model for model in stream.models if not model.template] if only is None else []
    models = written or [pick_model(stream, only)]
    owned = [{*model.parameters, *(NOISE + channel for channel in model.observe), "noise"} for model in models]
    chosen = []
    for name in bounds.keys() - set().union(*owned):
        raise ConfigError(f"--bounds: no parameter {quote(name)}; {choices(name, models[0].parameters)}")
    for model, own in zip(models, owned, strict=True):
        others = set().union(*owned) - own
        names, positive = ([name for name in given if name not in others] for given in (wanted, kept_positive))
        if names or not wanted:
            choose = with_priors if bayes else free_parameters
            chosen.append(choose(replace(model, bounds={**model.bounds, **bounds}), names, positive))
    if not any(free for _, free in chosen):
        key, cure = (
            ("priors", "give each unknown parameter a prior") if bayes else ("parameters", "name the unknown numbers")
        )
        raise ConfigError(f"models.{models[0].name}.{key}: there is nothing to fit; {cure} there")
    return [(model, free) for model, free in chosen if free]
