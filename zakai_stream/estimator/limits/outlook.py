"""One limit of one model: the best way that there is to find the time until it is reached. Devices share it."""

import functools
from dataclasses import replace

from ...model.compiled import CompiledModel
from ...model.definition import Model
from ...model.expressions import Expression, names
from ...model.margins import motion_of
from .backward import Backward
from .brownian import Brownian
from .outset import Outset, Passing
from .paths import Paths

BEYOND = 1.25  # A warning is cleared by looking this much further ahead than it is raised by.


def _as_far_as_needed(model: Model, margin: Expression) -> Model:
    """With every component stopped that does not bear on the margin, so that a fast one does not shorten the steps."""
    needed = names(margin)
    for _ in model.state:
        needed = needed.union(*(model.inputs_to(name) for name in needed & model.state.keys()))
    still = {
        name: replace(part, drift=0.0, diffusion=(0.0,) * len(part.diffusion), jumps=None)
        for name, part in model.state.items()
        if name not in needed
    }
    return replace(model, state={**model.state, **still})


class Outlook:
    def __init__(self, model: CompiledModel, name: str) -> None:
        definition, self.limit = model.model, model.model.limits[name]
        margin, self._reach = self.limit.margin, max(self.limit.horizon, BEYOND * self.limit.warn_within)
        self._quick: Brownian | Backward | None = None
        if Brownian.suits(definition, margin):
            self._quick = Brownian(definition, margin)
            return
        drift, variance = motion_of(margin, definition, 1e-8 * self._reach)
        report = {"margin": margin, "variance": variance, "drift": drift}
        watcher = CompiledModel(replace(_as_far_as_needed(definition, margin), report=report))
        self._paths = Paths(watcher, definition.autonomous_signal and "t" not in names(margin))
        if Backward.suits(definition, margin):
            self._quick = Backward(watcher, self._reach)

    def passing(self, outset: Outset) -> Passing:
        return (self._quick and self._quick.passing(outset, self._reach)) or self._paths.passing(outset, self._reach)


outlook_of = functools.lru_cache(maxsize=1024)(Outlook)
