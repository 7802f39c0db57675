"""The anchor of a model that is Gaussian given some slow components: a Rao-Blackwellised particle filter.

Each of its terms is a Kalman filter of the rest, for one value of the slow components. It also keeps a sliver of spread
in those, too thin for the model to bend across. Whenever that has grown thick beside the posterior, some of it is
drawn, which divides a Gaussian exactly. So copies of a term part again: a constant is renewed, and gains no noise.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .....arrays import Floats
from .....kernels.gaussian import banks
from .....kernels.runtime.cache import native
from .....kernels.runtime.special import special_addresses
from .....model.compiled import CompiledModel
from ....distributions import Cloud, Gaussian, Law, systematic
from ....grid import halved
from ....observations import Observations
from ....randomness import Randomness
from ....reports import even_normals

_TERMS_FOR_ONE, _TERMS = 1024, 4096  # For one slow component, and for more.
_SLIVER, _THICKEST = 10.0, 0.25  # Its sd: in the distances between terms; and at most, in the posterior's.
_DRAWS = 2**14
# The terms are spread as if the posterior had lost this share of its precision, since it will move into its own tails.
_WIDER, _FARTHEST = 0.65, 1e-8  # The second is the chance of the farthest tail that is sought.
_EVENNESS = 0.3  # The lasting error of terms that lie evenly, over that of independent ones.
_RIM = 0.1  # In sd: how far from the outermost term the posterior's density is taken.
_RESIDUE = 0.15  # Of the step's bias, at most, after extrapolation.
_TOO_COARSE, _MOST_HALVINGS = 0.02, 4  # In sd.
_LATTICE = ((1 + math.sqrt(5)) / 2, *np.sqrt([2, 3, 7, 11, 13]))  # The golden ratio, and others like it.


def _filtered(
    model: CompiledModel, data: Observations, nodes: Floats, means: Floats, covariances: Floats
) -> tuple[Floats, Floats, Floats]:
    """The terms after a unit, and their log-likelihoods."""
    found = means.copy(), covariances.copy(), np.empty(len(means))
    if model.model.plain:
        native(banks.filter_plain)(model.code, data.constants, data.start, nodes, data.sums(model.code, nodes), *found)
    else:
        table, readings = data.without_data().sums(model.code, nodes), (data.times, data.a, data.w, data.inputs)
        native(banks.filter_any)(
            model.code, special_addresses(), data.constants, data.start, nodes, table, *readings, *found
        )
    return found


def _normal_scores(values: Floats, weights: Floats) -> Floats:
    """Of each value's place among the others, so that both tails of a skewed posterior count alike."""
    order, scores = values.argsort(), np.empty(len(values))
    scores[order] = ndtri((weights[order].cumsum() - 0.5 * weights[order]).clip(_FARTHEST, 1 - _FARTHEST))
    return scores


def _thinness(count: int, slow: int) -> float:
    """The sliver's variance, over the posterior's."""
    return float(min(_SLIVER * count ** (-1 / slow), _THICKEST) ** 2)


@dataclass(slots=True)
class KalmanBank:
    slow: list[int]
    means: Floats
    covariances: Floats
    logs: Floats  # Of the weights.
    extrapolated: Floats  # What extrapolation has added to each of those: at the present step, and at earlier ones.
    halvings: int = 0  # Of the base step.

    @classmethod
    def start(cls, slow: list[int], law: Law, moments: Gaussian, random: np.random.Generator) -> "KalmanBank":
        """The slow components take the shape of `law`, and the others follow them by linear regression."""
        count, inner = _TERMS if len(slow) > 1 else _TERMS_FOR_ONE, moments.covariance[np.ix_(slow, slow)]
        sds, kept = np.sqrt(np.maximum(inner.diagonal(), 1e-300)), 1 - _thinness(count, len(slow))
        if isinstance(law, Cloud):
            drawn, logs = law.states[np.ix_(slow, law.states[slow[0]].argsort())], np.zeros(count)
            drawn = drawn[:, systematic(np.ones(drawn.shape[1]), count, random)]
        else:
            normals = even_normals(len(slow))[:, :count] / math.sqrt(1 - _WIDER / len(slow))
            drawn = Gaussian(moments.mean[slow], inner).root() @ normals
            logs = -0.5 * _WIDER * (normals**2).mean(axis=0)
        weights = np.exp(logs) / np.exp(logs).sum()
        drawn -= (drawn @ weights)[:, None]
        drawn *= (sds * np.sqrt(kept / np.maximum(drawn**2 @ weights, 1e-300)))[:, None]
        gains = moments.covariance[:, slow] / sds @ np.linalg.pinv(inner / np.outer(sds, sds), hermitian=True) / sds
        left = moments.covariance - kept * gains @ inner @ gains.T
        return cls(slow, moments.mean + (gains @ drawn).T, np.tile(left, (count, 1, 1)), logs, np.zeros((2, count)))

    @property
    def _weights(self) -> Floats:
        weights = np.exp(self.logs - self.logs.max())
        return np.asarray(weights / weights.sum())

    def advance(self, model: CompiledModel, data: Observations, nodes: Floats, random: Randomness) -> bool:
        """A constant would add up the step's bias for ever. So the unit is run at two steps, and extrapolated."""
        self._resample(random())
        self._narrow(random())
        coarse, fine = (
            _filtered(model, data, halved(nodes, self.halvings + more), self.means, self.covariances) for more in (0, 1)
        )
        alive = np.isfinite(coarse[2] + fine[2] + self.logs)
        if not alive.any():
            return False
        means, covariances, logs = (b + (b - a) / 3 for a, b in zip(coarse, fine, strict=True))
        proper = alive.copy()
        proper[alive] = (np.einsum("kii->ki", covariances) >= 0.5 * np.einsum("kii->ki", fine[1]))[alive].all(axis=1)
        self.means = np.where(alive[:, None], means, self.means)
        self.covariances = np.where(proper[:, None, None], covariances, np.where(alive[:, None, None], fine[1], 0.0))
        self.logs = np.where(alive, self.logs + logs, -math.inf)
        self.logs -= self.logs.max()
        self.extrapolated[0] += np.where(alive, logs - fine[2] - (logs - fine[2])[self.logs.argmax()], 0.0)
        if self._shift(self.extrapolated[0]) * _RESIDUE > _TOO_COARSE and self.halvings < _MOST_HALVINGS:
            self.extrapolated, self.halvings = np.array([0 * logs, self.extrapolated.sum(axis=0)]), self.halvings + 1
        return True

    def _resample(self, random: np.random.Generator) -> None:
        """Put the terms in order; and resample them, if they are no longer spread as they should be."""
        count, chosen = len(self.logs), self.means[:, self.slow[0]].argsort(kind="stable")
        weights = self._weights
        favours = 0.5 * _WIDER * np.mean([_normal_scores(self.means[:, at], weights) ** 2 for at in self.slow], axis=0)
        chances = weights * np.exp(favours)
        if count * (chances @ chances) > 2 * chances.sum() ** 2:
            chosen, self.logs = chosen[systematic(chances[chosen], count, random)], -favours
        self.means, self.covariances, self.logs = self.means[chosen], self.covariances[chosen], self.logs[chosen]
        self.extrapolated = self.extrapolated[:, chosen]

    def _narrow(self, random: np.random.Generator) -> None:
        """Neighbours draw from far-apart points of a shifted lattice, so that their errors cancel."""
        count = len(self.logs)
        allowed = self.moments().covariance.diagonal() * _thinness(count, len(self.slow))
        for at, step in zip(self.slow, np.resize(_LATTICE, len(self.slow)), strict=True):
            own = np.maximum(self.covariances[:, at, at], 1e-300)
            axes = self.covariances[:, at] * (np.sqrt(np.maximum(own - allowed[at], 0.0)) / own)[:, None]
            points = (random.random() + step * np.arange(count)) % 1
            self.means += axes * ndtri(points.clip(1e-9, 1 - 1e-9))[:, None]
            self.covariances -= axes[:, :, None] * axes[:, None, :]

    def moments(self) -> Gaussian:
        weights = self._weights
        apart = self.means - (mean := weights @ self.means)
        return Gaussian(mean, np.tensordot(weights, self.covariances, 1) + (weights * apart.T) @ apart)

    def _scores(self) -> Floats:
        """Of each term's slow components, in the posterior."""
        whole = self.moments()
        sds = np.sqrt(np.maximum(whole.covariance.diagonal(), 1e-300))
        return np.asarray(((self.means - whole.mean) / sds)[:, self.slow])

    def _shift(self, logs: Floats) -> float:
        """How far these changes to the log-weights move a slow component, in sd."""
        weights = self._weights
        return float(abs(weights * (logs - weights @ logs) @ self._scores()).max())

    def law(self, random: np.random.Generator) -> Law:
        chosen = systematic(self._weights, _DRAWS, random)
        sds = np.sqrt(np.maximum(np.einsum("kii->ki", self.covariances), 1e-300))
        values, vectors = np.linalg.eigh(self.covariances / sds[:, :, None] / sds[:, None, :])
        roots = sds[:, :, None] * vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]
        normals = random.standard_normal((_DRAWS // 2, 1, sds.shape[1])) * np.array([[1.0], [-1.0]])
        moves = np.einsum("kij,kj->ki", roots[chosen], normals.reshape(_DRAWS, -1))
        return Cloud(np.ascontiguousarray((self.means[chosen] + moves).T))

    def error(self, *, lasting: bool = False) -> float:
        """In sd: from the terms' number, from the step, and from any tail of the posterior that they do not reach.

        The first is what independent terms would give. What is `lasting`, in a constant, is far less: they lie evenly.
        """
        weights, scores = self._weights, self._scores()
        outermost = np.hstack([scores < scores.min(axis=0) + _RIM, scores > scores.max(axis=0) - _RIM])
        # A posterior that is cut off has its mean moved by about its density there.
        cut = float((weights @ outermost)[np.tile(np.ptp(scores, axis=0) > 1, 2)].max(initial=0.0)) / _RIM
        noise = math.sqrt(weights @ weights) * (_EVENNESS if lasting else 1.0)
        return math.hypot(noise, _RESIDUE * self._shift(self.extrapolated.sum(axis=0)), cut)
