"""Metropolis-Hastings chains, which move in step so that their points can be evaluated together.

Most proposals are independent draws from a heavy-tailed fit to the posterior, which cross it in one move. The rest are
short random steps, which do not depend on that fit's being good. A state's density is never worked out again, so an
unbiased estimate will do for it: that is a pseudo-marginal chain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Floats

CHAINS = 4
Target = Callable[[Floats], tuple[Floats, Floats]]  # At each row: the log of the density's size, and its sign.
_FREEDOM = 5.0  # Of the independent proposals' Student law.
_WALKING = 0.25  # The share of the proposals that are random steps, while the others are often accepted.
_ACCEPTED = 0.25  # The share of those steps that their length is tuned to.
_DOUBT = 5.0  # An earlier fit counts for so many draws a coordinate.


class Draws(NamedTuple):
    """By chain and draw."""

    points: Floats
    logs: Floats
    signs: Floats

    def then(self, later: "Draws") -> "Draws":
        return Draws(*(np.concatenate(pair, axis=1) for pair in zip(self, later, strict=True)))


@dataclass
class Proposal:
    centre: Floats
    root: Floats  # Of the covariance.
    stride: float  # Of a random step, in those roots.
    walking: float = 2 * _WALKING

    def log_density(self, points: Floats) -> Floats:
        squares = (np.linalg.solve(self.root, (points - self.centre).T) ** 2).sum(axis=0)
        return np.asarray(-0.5 * (_FREEDOM + len(self.centre)) * np.log1p(squares / _FREEDOM))

    def refit(self, points: Floats) -> None:
        """To draws of the posterior, as rows. Repeats count for little."""
        distinct, size = len(np.unique(points, axis=0)), len(self.centre)
        trust = distinct / (distinct + _DOUBT * size)
        own = np.linalg.solve(self.root, (points - points.mean(axis=0)).T)
        self.centre = trust * points.mean(axis=0) + (1 - trust) * self.centre
        self.root = self.root @ np.linalg.cholesky(trust * own @ own.T / len(points) + (1 - trust) * np.eye(size))


class Chains:
    def __init__(self, target: Target, proposal: Proposal, points: Floats, random: np.random.Generator) -> None:
        self.target, self.proposal, self.random = target, proposal, random
        self.points, (self.logs, self.signs) = points, target(points)

    def _step(self, walking: bool) -> float:
        """Return the share that moved."""
        proposal, random = self.proposal, self.random
        moves = random.standard_normal(self.points.shape) @ proposal.root.T
        if walking:
            points, ratios = self.points + proposal.stride * moves, np.zeros(len(moves))
        else:
            points = proposal.centre + moves / np.sqrt(random.chisquare(_FREEDOM, (len(moves), 1)) / _FREEDOM)
            ratios = proposal.log_density(self.points) - proposal.log_density(points)
        logs, signs = self.target(points)
        moved = np.log(random.random(len(logs))) < logs - self.logs + ratios
        self.points = np.where(moved[:, None], points, self.points)
        self.logs, self.signs = np.where(moved, logs, self.logs), np.where(moved, signs, self.signs)
        return float(moved.mean())

    def run(self, length: int, *, tuning: bool = False) -> Draws:
        """Draws that are made while `tuning` are not of the posterior."""
        states, jumps = [], [0.0]
        for walking in self.random.random(length) < self.proposal.walking:
            moved = self._step(walking)
            if walking and tuning:
                self.proposal.stride *= np.exp(0.2 * (moved - _ACCEPTED))
            jumps += [moved] * (not walking)
            states.append((self.points, self.logs, self.signs))
        draws = Draws(*(np.stack(part, axis=1) for part in zip(*states, strict=True)))
        if tuning:
            self.proposal.refit(draws.points[:, length // 4 :].reshape(-1, self.points.shape[1]))
            self.proposal.walking = _WALKING if np.mean(jumps) > 0.1 else 1 - _WALKING
        return draws
