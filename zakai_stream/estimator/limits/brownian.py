"""A margin that is a Brownian motion with a steady drift reaches 0 after a time that is inverse Gaussian."""

import numpy as np
from scipy.special import ndtr

from ...model.definition import Model
from ...model.expressions import Expression, is_affine, names, values_of
from ...model.margins import motion_of
from .outset import POINTS, Outset, Passing


class Brownian:
    def __init__(self, model: Model, margin: Expression) -> None:
        self._expressions = (margin, *motion_of(margin, model, 2.0**200))

    @staticmethod
    def suits(model: Model, margin: Expression) -> bool:
        """The drift and the diffusion may be uncertain, through components that never move."""
        still = {
            name for name, part in model.state.items() if {part.drift, *part.diffusion} == {0.0} and not part.jumps
        }
        steady, moving = {*still, *model.constants, *model.inputs}, names(margin) & set(model.state) - still
        simple = all(
            model.inputs_to(name) <= steady
            and not model.state[name].jumps
            and name not in (*model.walled, *model.periods)
            for name in moving
        )
        return simple and names(margin) <= steady | moving and is_affine(margin, moving)

    def passing(self, outset: Outset, reach: float) -> Passing:
        """Each draw gets one time from its own law, by the method of Michael, Schucany and Haas."""
        values = outset.values()
        margin, drift, variance = (np.broadcast_to(values_of(item, values), POINTS) for item in self._expressions)
        normal, (branch, escape), speed = outset.spare[0], ndtr(outset.spare[1:]), abs(drift)
        noise = 0.5 * variance * normal**2 / -margin
        early = -margin / (speed + noise + np.sqrt(noise * (noise + 2 * speed)))
        times = np.where(branch * (early * speed - margin) <= -margin, early, margin**2 / (speed**2 * early))
        reached = (drift >= 0) | (escape < np.exp(-2 * drift * margin / variance))
        times = np.sort(np.where(margin > 0, 0.0, np.where(reached, times, np.inf)))
        now, count = int(np.sum(margin > 0)), int(times.searchsorted(reach))
        chances = np.concatenate([[now], np.arange(now, count) + 0.5, [count]]) / POINTS
        return Passing(np.concatenate([[0.0], times[now:count], [reach]]), chances)
