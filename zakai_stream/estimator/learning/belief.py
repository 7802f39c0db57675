"""What a device believes of its parameters. Its coordinates are the parameters, or their logs."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from ...arrays import Floats
from ...kernels.learning import DIFFUSION, HIGH, LOW, READINGS, SD, SPANS, learning_step
from ...kernels.runtime.cache import native
from ...model.bounds import bounds_of
from ...model.definition import Model
from ..distributions import Gaussian, reflect

_CHANGE, _SKEW = 1e-6, 1.5  # The chance of seeing a change by accident; and a margin, for a variance's skewed slope.
_LARGEST_LOG, _WIDEST_LOG = 300.0, 10.0  # The second is an sd.
_SUDDEN = 10.0  # A unit's information, over that of as many recent readings.


@functools.cache
def _changed_above(size: int) -> float:
    return _SKEW * float(chdtri(size, _CHANGE))


@dataclass
class Belief:
    names: list[str]
    logs: list[bool]
    prior: Floats  # By coordinate: the sd before any reading, the diffusion, and the lowest and highest value.
    centre: Floats
    covariance: Floats
    sums: Floats  # These two are `kernels.learning`'s.
    counters: Floats
    given: dict[str, float] = field(default_factory=dict)  # Its own values of parameters that it does not learn.

    @classmethod
    def of(cls, model: Model) -> "Belief":
        bounds, columns = bounds_of(model), []
        for name, item in model.learn.items():
            values = (*bounds[name], model.parameters[name])
            scaled = [math.log(value) if value > 0 else -math.inf for value in values] if item.log else values
            columns.append([item.sd, item.diffusion, *scaled])
        table, logs = np.array(columns).T.copy(), [item.log for item in model.learn.values()]
        table[LOW : HIGH + 1, logs] = table[LOW : HIGH + 1, logs].clip(-_LARGEST_LOG, _LARGEST_LOG)
        sums, counters = np.zeros((len(SPANS), len(logs) + 1, len(logs))), np.array([0.0, 1.0] + [0.0] * len(logs))
        return cls(list(model.learn), logs, table[:4], table[4].copy(), np.diag(table[SD] ** 2), sums, counters)

    def inherit(self, old: "Belief") -> "Belief":
        """What has been learnt of the same parameters, under a configuration that may have changed."""
        keys, own = list(zip(old.names, old.logs, strict=True)), list(zip(self.names, self.logs, strict=True))
        here = [at for at, key in enumerate(own) if key in keys]
        there = [keys.index(own[at]) for at in here]
        self.centre[here] = old.centre[there].clip(*self.prior[LOW:, here])
        self.covariance[np.ix_(here, here)] = old.covariance[np.ix_(there, there)]
        if keys == own:
            self.sums, self.counters = old.sums, old.counters
        return self

    def values(self, centre: Floats) -> dict[str, float]:
        places = zip(self.names, self.logs, centre.tolist(), strict=True)
        return self.given | {name: math.exp(place) if log else place for name, log, place in places}

    def arrays(self, centres: Floats) -> dict[str, Floats]:
        """The learnt values, for columns of coordinates."""
        return {
            name: np.exp(row) if log else row for name, log, row in zip(self.names, self.logs, centres, strict=True)
        }

    def confined(self, centres: Floats) -> Floats:
        """Columns of coordinates, reflected inside their bounds."""
        return reflect(centres, self.prior[LOW:])

    def root(self) -> Floats:
        return Gaussian(self.centre, self.covariance).root()

    def described(self) -> dict[str, dict[str, float]]:
        """As in the message."""
        found = {}
        for at, (name, log, place) in enumerate(zip(self.names, self.logs, self.centre.tolist(), strict=True)):
            mean, sd = math.exp(place) if log else place, math.sqrt(abs(self.covariance.item(at, at)))
            found[name] = {"mean": mean, "sd": sd * mean if log else sd}
        return found

    def wander(self, seconds: float) -> None:
        for at, diffusion in enumerate(self.prior[DIFFUSION].tolist()):
            if diffusion and seconds > 0 and not (self.logs[at] and self.covariance[at, at] > _WIDEST_LOG**2):
                self.covariance[at, at] += min(diffusion**2 * seconds, _WIDEST_LOG**2 if self.logs[at] else math.inf)

    def is_sudden(self, scores: Floats, shifts: Floats) -> bool:
        """Whether the twins' normal scores of a unit claim more information than the prior and the last units allow."""
        if self.counters[READINGS] < SPANS[0]:
            return False
        claimed, recent = np.nansum((scores[1:] - scores[0]) ** 2, axis=1) / shifts**2, self.sums[0].diagonal()
        return bool((claimed > _SUDDEN * recent * scores.shape[1] / (SPANS[0] / 2) + self.prior[SD] ** -2).any())

    def step(self, scores: Floats, logs: Floats, shifts: Floats, *, held: bool) -> Floats:
        """Take in each twin's normal scores and log-likelihood of a unit. Return how far the centre is to move."""
        own = self.prior, self.centre, self.covariance, self.sums, self.counters
        return native(learning_step)(scores, logs, shifts, *own, _changed_above(len(shifts)), held)
