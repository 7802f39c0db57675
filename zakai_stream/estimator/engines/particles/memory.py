"""The errors that the carriers bring into a window, and that their spread does not show.

The carriers are independent, so their spread has all the noise of their past. It lacks what they share: the bias of the
base step, that of their being finite, and the harm of a unit in which the weights of all of them collapsed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....arrays import Floats
from ....kernels.particles.summaries import SE, VARIANCE
from ...approximation import Approximation, approximate
from ...distributions import Gaussian
from ...forgetting import FADED, TOLERATED, faded, in_sds
from ...grid import RICHARDSON, halved
from ...observations import Observations
from .summary import Summary

_SHORT = 3.0  # Units of memory. Below this, one window sees all of the error.
_BRIEF, _LOOK_EVERY = 1.5, 8  # Units.
_AGREEING = 0.2  # In sd.


@dataclass(slots=True)
class Memory:
    """Each matrix is the covariance of an error in the state's mean, where the particles stand."""

    echoes: Floats | None = None  # What there would be if every unit so far had added an error of one sd.
    span: float = _BRIEF  # That over the state's variance, at most: how many units the filter remembers.
    doubt: Floats | None = None  # From units that went wrong.
    anchor_doubt: Floats | None = None  # What the anchor had from the carriers when it began.
    bias: Floats | None = None  # Of the mean, as two rows: from the present base step, and from earlier ones.
    halvings: int = 0  # Of the present base step,
    age: int = 0  # and the units that it has been followed for.
    pulls: list[float] = field(default_factory=list)  # By channel: its innovations, summed over the filter's memory.
    last_errors: dict[str, float] = field(default_factory=dict)  # By rooted component: its `se` while it was alive.

    def advance(self, slopes: Floats, before: Floats, covariance: Floats) -> None:
        """Take in a unit, given the state's covariance before it and after."""
        variances = covariance.diagonal()
        self.echoes = slopes @ (before if self.echoes is None else self.echoes) @ slopes.T + covariance
        pairs = zip(self.echoes.diagonal().tolist(), variances.tolist(), strict=True)
        self.span = max([echo / variance for echo, variance in pairs if variance > 0] or [1.0])
        if not 0 < self.span < 1e12:
            self.echoes, self.span = None, 1.0
        self.doubt, self.anchor_doubt = (faded(item, slopes, variances) for item in (self.doubt, self.anchor_doubt))
        if self.bias is not None:
            self.bias = self.bias @ slopes.T

    def rests(self, tick: int) -> bool:
        """While it is brief and holds no error, it need be looked at only now and then."""
        return self.span < _BRIEF and self.doubt is None and self.bias is None and tick % _LOOK_EVERY > 0

    @property
    def is_long(self) -> bool:
        return self.span > _SHORT

    def add_bias(self, added: Floats | None, halvings: int, variances: Floats) -> None:
        """`added` is this unit's, if it was measured."""
        if self.bias is not None and halvings != self.halvings:
            self.bias, self.age = np.array([0 * variances, self.bias.sum(axis=0)]), 0
        if added is not None:
            self.bias, self.age = np.array([added, 0 * added]) + (0.0 if self.bias is None else self.bias), self.age + 1
        elif self.bias is not None and not in_sds(self.bias**2, variances).max() > FADED:
            self.bias, self.age = None, 0
        self.halvings = halvings

    def lag(self, shifts: Sequence[float], particles: int) -> float:
        """Take in each channel's innovation. Return how far, in sd, carriers of this size may have fallen behind.

        Data that keeps pulling one way draws the posterior into its own earlier tails. The foremost of N particles is
        about root(2 log N) sd out, and past that all the carriers fall behind alike.
        """
        kept = 1 - 0.5 / self.span
        pulls = zip(self.pulls or [0.0] * len(shifts), shifts, strict=True)
        self.pulls = [kept * pull + math.sqrt(1 - kept * kept) * shift for pull, shift in pulls]
        beyond = max(map(abs, self.pulls)) - math.sqrt(2 * math.log(particles))
        return TOLERATED * math.exp(min(2 * beyond, -math.log(TOLERATED)))

    def present_bias(self, variances: Floats) -> float:
        """In sd, from the present base step."""
        return 0.0 if self.bias is None else float(in_sds(self.bias[0] ** 2, variances).max())

    def add_doubt(self, error: Floats) -> None:
        self.doubt = error if self.doubt is None else self.doubt + error

    def error(self) -> Floats | None:
        """The doubt and the bias together."""
        if self.bias is None:
            return self.doubt
        bias = self.bias.sum(axis=0)
        return np.asarray(np.outer(bias, bias) + (0.0 if self.doubt is None else self.doubt))

    def across_gap(self, before: Floats, after: Floats) -> "Memory":
        """From the state's variances before it, and its covariance after. Errors are taken to keep their size in sd."""
        error, span = self.error(), min(max(self.span, _BRIEF), 1e6)
        doubt, anchor_doubt = (
            None if item is None else float(in_sds(item.diagonal(), before).max()) ** 2 * after
            for item in (error, self.anchor_doubt)
        )
        return replace(self, echoes=span * after, span=span, doubt=doubt, anchor_doubt=anchor_doubt, bias=None, age=0)


def step_bias(data: Observations, start: Gaussian, rough: Approximation, posterior: Gaussian) -> Floats | None:
    """What the step adds to the error of the mean in a unit, by a twin of the `rough` filter at half of it.

    None unless that filter has come to about the particles' `posterior`. If it has not, its bias is not theirs.
    """
    model, moving = rough.model, np.arange(rough.model.states) < len(rough.model.model.state)
    variances, own = posterior.covariance.diagonal(), rough.end.covariance.diagonal()
    apart = np.maximum((rough.end.mean - posterior.mean) ** 2, (np.sqrt(abs(own)) - np.sqrt(variances)) ** 2)
    if (apart > _AGREEING**2 * variances + (1e-8 * posterior.mean) ** 2 + 1e-50)[moving].any():
        return None
    twin = approximate(model, data, halved(rough.nodes), start, traced=bool(model.model.walled))  # Through walls.
    return None if twin is None else RICHARDSON * (rough.end.mean - twin.end.mean) * moving


def small_sample_bias(carriers: Summary, count: int, states: int) -> list[float]:
    """By component, in sd. A particle filter's bias is about the square of its error, and all the carriers share it."""
    rows = zip(carriers.table[SE, :states].tolist(), carriers.table[VARIANCE, :states].tolist(), strict=True)
    return [count * se * se / variance if variance > 0 and se == se else 0.0 for se, variance in rows]
