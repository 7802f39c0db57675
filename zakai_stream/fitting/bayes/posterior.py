"""Sample on the smooth likelihood, and then correct the draws by weights from the unbiased one.

The weights take out the Gaussian filter's error and the time step's (Chada, Franks, Jasra, Law and Vihola, 2021), and
unlike a chain's steps they can all be worked out at once. If they are too uneven, a pseudo-marginal chain takes over.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...compute import Compute
from ...errors import InputError
from ...estimator.distributions import systematic
from ...model.compiled import shared_model
from ...model.definition import Model
from ..fit import maximise
from ..result import Fit, Interrupted, by_name
from ..search import broad_information, climb, frame_of, value_at
from ..surface import Surface
from ..unbiased import Plan, plan_for, unbiased_engine
from .chains import CHAINS, Chains, Draws, Proposal
from .diagnostics import FEWEST_EFFECTIVE, MOST_R_HAT, diagnose

DRAWS = 1000  # Kept of each chain.
_TUNING = (100, 200, 400)  # Steps, between two fits of the proposal.
_MOST_DOUBLINGS, _NOISY_DOUBLINGS = 4, 1  # Of the chains' length.
_ENOUGH = 1500  # Effective draws, before the weights take their share.
_WEIGHT_SE, _CHAIN_SE = 0.6, 0.8  # Of the unbiased estimates.
_TRIED, _EVEN = 200, 0.2  # Weights that are looked at first; and the least effective share of them.
_MOST_NEGATIVE = 0.02  # Of the weight.


@dataclass(frozen=True)
class _Estimator:
    """It can be sent to a cluster."""

    model: Model
    plan: Plan

    @np.errstate(all="ignore")
    def __call__(self, task: tuple[dict[str, float], int]) -> tuple[float, int]:
        return self.plan.estimate(shared_model(self.model).with_parameters(task[0]), task[1])[:2]


class _Sampler:
    def __init__(self, surface: Surface, compute: Compute, random: np.random.Generator) -> None:
        self.surface, self.likelihood, self.compute, self.random = surface, surface.likelihood, compute, random
        self.fit = Fit({}, math.nan)

    def _log_priors(self, points: Floats) -> Floats:
        """Of the coordinates."""
        logs = np.zeros(len(points))
        for item, column in zip(self.surface.free, points.T.tolist(), strict=True):
            prior = self.likelihood.model.priors[item.name]
            logs += [prior.log_density(item.value(at)) + math.log(abs(item.slope(at))) for at in column]
        return logs

    def _smooth(self, points: Floats) -> Floats:
        logs = self._log_priors(points)
        possible = np.isfinite(logs)
        logs[possible] += self.surface.smooth(points[possible])
        return np.nan_to_num(logs, nan=-math.inf, neginf=-math.inf)

    def _find_mode(self) -> Proposal:
        """From the given start, and from the priors' centre."""
        surface, priors = self.surface, self.likelihood.model.priors
        centres = [
            priors[item.name].centre if item.low < priors[item.name].centre < item.high else item.start
            for item in surface.free
        ]
        for start in (
            surface.start,
            np.array([item.coordinate(at) for item, at in zip(surface.free, centres, strict=True)]),
        ):
            surface.regrid(start, finely=False)
            if (found := climb(self._smooth, start, surface.reach, 0.05))[1] > surface.top:
                surface.note(*found)
        if not math.isfinite(surface.top):
            raise InputError("the likelihood cannot be worked out at the starting values; start from others")
        for _ in range(2):
            surface.regrid(surface.best, finely=True)
            surface.note(*climb(self._smooth, surface.best, surface.reach, 0.05))
        mode, top, widest = surface.best, surface.top, 3 * surface.reach(surface.best)
        return Proposal(
            mode, frame_of(broad_information(self._smooth, mode, top, widest), widest), 2.38 / math.sqrt(len(mode))
        )

    def _run(self, chains: Chains, tuning: tuple[int, ...], doublings: int, enough: float) -> Draws:
        """Until the draws are worth `enough`. They are then thinned."""
        surface = self.surface
        for length in tuning:
            chains.run(length, tuning=True)
            surface.note(chains.proposal.centre, math.inf)
        draws = chains.run(DRAWS)
        for doubling in range(doublings):
            surface.done += (1 - surface.done) / 6
            found = diagnose(draws.points)
            if doubling > 1 if found is None else found.bulk.min() > enough and not found.poor:
                break
            draws = draws.then(chains.run(draws.logs.shape[1]))
        return Draws(*(part[:, :: draws.logs.shape[1] // DRAWS] for part in draws))

    def _estimator(self, point: Floats, aim: float) -> _Estimator:
        likelihood = self.likelihood
        engine, model = unbiased_engine(likelihood.course.stream, likelihood.model), self.surface.model_at(point)
        return _Estimator(likelihood.model, plan_for(engine, model or likelihood.compiled, likelihood.course, aim, 1))

    def _unbiased(self, estimator: _Estimator, points: Floats) -> tuple[Floats, Floats]:
        """As a `Target`."""
        surface, logs, signs = self.surface, self._log_priors(points), np.zeros(len(points))
        logs[[surface.model_at(point) is None for point in points]] = -math.inf
        places = np.flatnonzero(np.isfinite(logs))
        tasks = [(surface.values(points[at]), int(self.random.integers(2**62))) for at in places]
        for at, (log, signs[at]) in zip(places, self.compute.map(estimator, tasks), strict=True):
            logs[at] += log
            surface.done += (1 - surface.done) / (2 * DRAWS)
            surface.tell()
        return logs, signs

    def _weights(self, estimator: _Estimator, draws: Draws, every: int = 1) -> Floats:
        """By chain and draw, with a mean size of 1. A point that a chain has stayed at is weighed once."""
        points, logs = draws.points[:, ::every], draws.logs[:, ::every]
        distinct, places = np.unique(points.reshape(logs.size, -1), axis=0, return_inverse=True)
        found, signs = (part[places].reshape(logs.shape) for part in self._unbiased(estimator, distinct))
        sizes = np.nan_to_num(np.exp(found - logs - (found - logs).max()))
        return np.asarray(signs * sizes / max(sizes.mean(), 1e-300))

    def _resampled(self, points: Floats, weights: Floats) -> Floats:
        """Each chain by itself and in order, so that the diagnostics see what uneven weights have cost."""
        if (negative := -weights.clip(None, 0).sum() / abs(weights).sum()) > _MOST_NEGATIVE:
            self.fit.warnings.append(
                f"{negative:.0%} of the weight is negative, and is left out of the draws; raise `estimator.base_level`"
            )
        return np.array(
            [own[systematic(its.clip(1e-300), DRAWS, self.random)] for own, its in zip(points, weights, strict=True)]
        )

    def _corrected(self, draws: Draws, proposal: Proposal) -> Floats:
        self.surface.stage = "weights"
        estimator = self._estimator(proposal.centre, _WEIGHT_SE)
        for every in (CHAINS * DRAWS // _TRIED, 1):
            weights = self._weights(estimator, draws, every)
            if (share := max(float(weights.mean()), 0.0) ** 2 / (float(np.mean(weights**2)) or 1.0)) < _EVEN:
                break
        else:
            self.fit.remarks.append(f"weights from the unbiased likelihood keep {share:.0%} of the draws' worth")
            return self._resampled(draws.points, weights)
        self.fit.remarks.append(
            f"weights would keep only {share:.0%} of the draws' worth, so a pseudo-marginal chain was run"
        )
        self.surface.stage, points = "pseudo-marginal chain", draws.points[:, ::every].reshape(weights.size, -1)
        points = points[systematic(abs(weights.ravel()).clip(1e-300), len(points), self.random)]
        proposal.refit(points)
        estimator, starts = self._estimator(points.mean(axis=0), _CHAIN_SE), self.random.permutation(points)[:CHAINS]
        chains = Chains(lambda rows: self._unbiased(estimator, rows), proposal, starts, self.random)
        draws = self._run(chains, _TUNING, _NOISY_DOUBLINGS, FEWEST_EFFECTIVE)
        return self._resampled(draws.points, draws.signs)

    def sample(self) -> Fit:
        surface, fit, proposal = self.surface, self.fit, self._find_mode()
        starts = proposal.centre + self.random.standard_normal((CHAINS, len(proposal.centre))) @ proposal.root.T
        starts[~np.isfinite(self._smooth(starts))] = proposal.centre
        surface.stage, surface.done = "chains", 0.1
        chains = Chains(lambda rows: (self._smooth(rows), np.ones(len(rows))), proposal, starts, self.random)
        draws = self._run(chains, _TUNING, _MOST_DOUBLINGS, _ENOUGH)
        points = draws.points if self.likelihood.exact else self._corrected(draws, proposal)
        names = [item.name for item in surface.free]
        values = np.array([list(surface.values(row).values()) for row in points.reshape(-1, len(names))])
        fit.values = dict(zip(names, values.mean(axis=0).tolist(), strict=True))
        fit.covariance = by_name(names, np.atleast_2d(np.cov(values.T)))
        fit.draws = {name: own.reshape(CHAINS, DRAWS).copy() for name, own in zip(names, values.T, strict=True)}
        means = np.array([item.coordinate(fit.values[item.name]) for item in surface.free])
        if self.likelihood.exact:
            fit.log_likelihood = value_at(surface.smooth, means)
        else:
            fit.log_likelihood = self._estimator(means, 0.1).plan.estimate(surface.model_at(means), 0).log
        _judge(fit, names, points)
        return fit


def _judge(fit: Fit, names: list[str], points: Floats) -> None:
    if (found := diagnose(points)) is None:
        fit.warnings.append(
            "the chains are not checked: install the `bayes` extra for R-hat and effective sample sizes"
        )
        return
    for name, r_hat, bulk, tail in zip(names, *found, strict=True):
        fit.remarks.append(f"{name}: R-hat {r_hat:.3f}, effective sample size {bulk:.0f} (in the tails {tail:.0f})")
    if found.poor:
        fit.warnings.append(
            f"the posterior of {', '.join(names[at] for at in found.poor)} is not to be trusted: R-hat should be at "
            f"most {MOST_R_HAT}, and effective sample sizes at least {FEWEST_EFFECTIVE}; try tighter priors, or fewer "
            "parameters"
        )


@np.errstate(all="ignore")
def sample_posterior(surface: Surface, compute: Compute, random: np.random.Generator) -> Fit:
    if not surface.free:
        return maximise(surface)
    try:
        return _Sampler(surface, compute, random).sample()
    except KeyboardInterrupt:
        warning = "the sampling was interrupted, so these are only the likeliest values so far, and no posterior"
        raise Interrupted(Fit(surface.values(surface.best), math.nan, warnings=[warning])) from None
