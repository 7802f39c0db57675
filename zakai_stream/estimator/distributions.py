"""The laws that a state can have. Each draws rows of states, then a row of log-weights."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Integers
from ..kernels.paths import scatter
from ..kernels.runtime.cache import native
from ..model.compiled import CompiledModel

POOL = 512  # States drawn every unit, for whatever needs a sample of the posterior.
GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples, less their whole parts, are evenly spread however many are taken.
_DEFENCE = 0.25  # The share of a tilted law's draws that ignore the tilt, which bounds the weights.
_LEAST_SHARE = 0.1  # Of the draws, for all the regimes together.


@dataclass(slots=True)
class Gaussian:
    """`tilt` is the slope and curvature of the coming data's log-likelihood about the mean.

    With it, draws go where the data will put the state and carry importance weights, so that a vague initial law
    does not leave a sharp sensor with none.
    """

    mean: Floats
    covariance: Floats
    tilt: tuple[Floats, Floats] | None = None
    walls: Floats | None = None  # Draws are reflected between its two rows.
    regimes: int = 0  # The last so many components are the probabilities of regimes, of which each draw has one.

    def copy(self) -> "Gaussian":
        """Without the tilt, for a kernel to advance in place."""
        return Gaussian(self.mean.copy(), self.covariance.copy(), None, self.walls, self.regimes)

    def doubled(self) -> "Gaussian":
        """With a copy of the state after it, to be carried along."""
        return Gaussian(np.tile(self.mean, 2), np.tile(self.covariance, (2, 2)))

    def leading(self, size: int) -> "Gaussian":
        """Of the first so many components."""
        return Gaussian(self.mean[:size].copy(), self.covariance[:size, :size].copy())

    def confined(self, states: Floats, random: np.random.Generator) -> Floats:
        reflect(states, self.walls)
        if self.regimes:
            chances = np.maximum(self.mean[-self.regimes :], 0.0)
            states[-self.regimes :] = random.multinomial(1, chances / chances.sum(), states.shape[1]).T
        return states

    def root(self) -> Floats:
        """A square root of the covariance that copes with components of no variance, or of very different sizes."""
        sd = np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))
        safe = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(self.covariance / np.outer(safe, safe))
        return np.asarray(sd[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        root, size = self.root(), len(self.mean)
        normals, log_weights = random.standard_normal((size, count)), np.zeros(count)
        if self.tilt is not None:
            values, vectors = np.linalg.eigh(root.T @ self.tilt[1] @ root)
            precision = 1 + np.maximum(values, 0.0)
            shift = (vectors.T @ root.T @ self.tilt[0] / precision)[:, None]
            if precision.prod() > 4 or np.sum(shift**2) > 1:
                sd = np.minimum(1.0, 1.2 / np.sqrt(precision))[:, None]
                normals = np.where(random.random(count) < _DEFENCE, normals, shift + sd * normals)
                log_ratio = 0.5 * (normals**2 - ((normals - shift) / sd) ** 2 - 2 * np.log(sd)).sum(axis=0)
                log_weights = -np.logaddexp(np.log(_DEFENCE), np.log(1 - _DEFENCE) + log_ratio)
                root = root @ vectors
        return np.vstack([self.confined(self.mean[:, None] + root @ normals, random), log_weights])

    def draw_sparing(self, count: int, random: np.random.Generator) -> Floats:
        """As `draw`, with a least share for each regime that is possible at all, and weights that make up for it."""
        moving = len(self.mean) - self.regimes
        chances = np.maximum(self.mean[moving:], 0.0)
        offered = np.where(chances > 0, np.maximum(chances, _LEAST_SHARE / max(self.regimes, 1)), 0.0)
        drawn = replace(self, mean=np.append(self.mean[:moving], offered)).draw(count, random)
        if self.regimes:
            regimes = drawn[moving:-1].argmax(axis=0)
            drawn[-1] += np.log(chances[regimes] / offered[regimes] * (offered.sum() / chances.sum()))
        return drawn


@dataclass(slots=True)
class Cloud:
    """Equally weighted states."""

    states: Floats

    @property
    def mean(self) -> Floats:
        return np.asarray(self.states.sum(axis=1) / self.states.shape[1])

    @property
    def covariance(self) -> Floats:
        centred = self.states - self.mean[:, None]
        return np.asarray(centred @ centred.T / centred.shape[1])

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        return self.scattered(count, int(random.random() * 2**53))

    def scattered(self, count: int, key: int) -> Floats:
        """As `draw`, with no need of a generator. Any run of them is spread evenly, and none repeats too soon."""
        size = self.states.shape[1]
        stride = round(GOLDEN * size)
        while math.gcd(stride, size) != 1:
            stride += 1
        return native(scatter)(np.ascontiguousarray(self.states), count, stride, key)


@dataclass(slots=True)
class Mixture:
    """A weighted sum of Gaussians, each in one regime and reflected between any walls."""

    weights: Floats
    terms: Floats  # Each has the rows of its covariance, its mean, and a row for `kernels.gaussian_sum` to keep.
    whole: Floats  # The same, of the one Gaussian that has their moments before they are reflected.
    walls: Floats | None = None
    resolved: bool = True  # False if it has come through a gap that was too long to follow.

    @classmethod
    def of(cls, law: "Law", walls: Floats | None, regimes: int) -> "Mixture":
        """A term for each regime, at the state's mean in it. They share the covariance that is left."""
        mean, covariance, moving = law.mean, law.covariance, len(law.mean) - regimes
        whole = np.vstack([covariance, mean, 0.0 * mean])
        if not regimes:
            return cls(np.ones(1), whole[None], whole, walls)
        weights, terms = np.maximum(mean[moving:], 0.0), np.zeros((regimes, *whole.shape))
        apart = covariance[moving:, :moving] / np.maximum(weights, 1e-6)[:, None]
        terms[:, :moving, :moving] = covariance[:moving, :moving] - (1 - 1e-6) * (weights * apart.T) @ apart
        terms[:, -2] = np.hstack([mean[:moving] + apart, np.eye(regimes)])
        return cls(weights[weights > 0] / weights.sum(), terms[weights > 0], whole, walls)

    @property
    def mean(self) -> Floats:
        return self.whole[-2, :]

    @property
    def covariance(self) -> Floats:
        return self.whole[:-2]

    def gaussians(self) -> list[Gaussian]:
        return [Gaussian(term[-2], term[:-2], None, self.walls) for term in self.terms]

    def _of_components(self, components: Integers) -> "Mixture":
        rows = np.append(components, [-2, -1])
        terms, whole = (part.take(rows, axis=-2).take(components, axis=-1) for part in (self.terms, self.whole))
        return Mixture(self.weights, terms, whole, self.walls, self.resolved)

    def doubled(self) -> "Mixture":
        """As a `Gaussian`'s."""
        return self._of_components(np.tile(np.arange(len(self.mean)), 2))

    def leading(self, size: int) -> "Mixture":
        return self._of_components(np.arange(size))

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        counts = zip(self.gaussians(), random.multinomial(count, self.weights / self.weights.sum()), strict=True)
        return random.permutation(np.hstack([term.draw(own, random) for term, own in counts]), axis=1)


Law = Gaussian | Cloud | Mixture


def systematic(weights: Floats, count: int, random: np.random.Generator) -> Integers:
    """So many places, in order, each drawn with a chance in proportion to its weight."""
    cumulative = weights.cumsum()
    marks = (np.arange(count) + random.random()) * (cumulative[-1] * (1 - 1e-15) / count)
    return np.asarray(cumulative.searchsorted(marks, side="right"))


def reflect(states: Floats, walls: Floats | None) -> Floats:
    """In place. The first axis is the components'."""
    for row, (low, high) in zip(states, [] if walls is None else walls.T.tolist(), strict=False):
        if math.isfinite(high - low):
            row[:] = high - abs(high - low - (row - low) % (2 * (high - low)))
        elif math.isfinite(low) or math.isfinite(high):
            row[:] = np.where(row < low, 2 * low - row, np.where(row > high, 2 * high - row, row))
    return states


def gaussian_for(model: CompiledModel, law: Law) -> Gaussian:
    """With a law's moments, and draws that the model allows."""
    return Gaussian(law.mean, law.covariance, None, model.walls, model.sizes.regimes)


def mixture_for(model: CompiledModel, law: Law) -> Mixture:
    """The law itself, if it is one and the walls have not moved."""
    if isinstance(law, Mixture):
        return law if law.walls is model.walls else replace(law, walls=model.walls)
    return Mixture.of(law, model.walls, model.sizes.regimes)


def initial_law(model: CompiledModel) -> Gaussian:
    mean, sd = model.model.initial_law()
    return gaussian_for(model, Gaussian(mean, np.diag(sd**2)))
