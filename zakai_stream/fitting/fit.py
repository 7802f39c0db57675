"""Maximum likelihood.

A Gaussian filter's likelihood is smooth and quick, and exact for a linear model or for regimes alone, so it is climbed
first. For any other model the stream's engine then has the last word.
"""

import math

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .climbing import Climber
from .correcting import Corrected, Corrector
from .result import Fit, Interrupted, by_name
from .search import measure, probe_scales
from .surface import Surface

_RIDGE = 1e-4  # An eigenvalue of the curvature's correlation matrix.
_MISLED = "the Gaussian filter's answer was less likely than the starting values, so the search began again without it"


def _invert(information: Floats) -> tuple[Floats, list[list[int]]]:
    """The covariance; and the sets of coordinates that lie along a ridge, which it leaves out."""
    scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    sizes, axes = np.linalg.eigh(information / np.outer(scale, scale))
    ridges = [np.flatnonzero(abs(axis) > 0.1).tolist() for axis in axes.T[sizes < _RIDGE]]
    return axes / np.where(sizes < _RIDGE, np.inf, sizes) @ axes.T / np.outer(scale, scale), ridges


def _ridge_note(others: str, *, rough: bool) -> str:
    """A curvature that was measured roughly can show a ridge where there is none."""
    if rough:
        return "has no standard error: the curvature is too rough to give one, or else it is not identified"
    return "is not identified" + (f" apart from {others}; fix one of them" if others else "")


def _add_errors(fit: Fit, surface: Surface, point: Floats, found: Corrected, notes: dict[int, str]) -> None:
    free, inner = surface.free, [index for index in range(len(point)) if index not in notes]
    covariance, ridges = _invert(found.information[np.ix_(inner, inner)])
    for ridge in ridges:
        for place in ridge:
            others = ", ".join(free[inner[other]].name for other in ridge if other != place)
            notes[inner[place]] = _ridge_note(others, rough=found.warning is not None)
    places = [place for place, index in enumerate(inner) if index not in notes]
    covariance, kept = covariance[np.ix_(places, places)], [inner[place] for place in places]
    slopes = np.array([free[index].slope(point[index]) for index in kept])
    fit.covariance = by_name([free[index].name for index in kept], covariance * np.outer(slopes, slopes))
    for index, variance in zip(kept, covariance.diagonal(), strict=True):
        if variance > 4 and free[index].bounded:
            fit.warnings.append(
                f"{free[index].name} is barely identified: its standard error is several times its size"
            )
    fit.warnings += [f"{free[index].name} {note}" for index, note in sorted(notes.items())]


def _climb(surface: Surface) -> tuple[Climber, Floats, dict[int, str]]:
    """The top of the smooth likelihood, and a note on each coordinate that is at an edge."""
    climber = Climber(surface)
    if not surface.free:
        surface.regrid(surface.start, finely=True)
        return climber, surface.start, {}
    point, top = climber.find_top(0.9 if surface.likelihood.exact else 0.5)
    return climber, *(climber.settle_edges(point, top) if math.isfinite(top) else (point, {}))


def _polish(climber: Climber, point: Floats, inner: list[int]) -> Corrected:
    """The curvature of an exact likelihood, and one of Newton's steps with it."""
    surface, top, newton = climber.surface, climber.smooth(point), np.zeros(len(point))
    if not math.isfinite(top):
        raise InputError("the likelihood cannot be worked out at the starting values; start from others")
    scales = probe_scales(surface.smooth, point, top, surface.reach(point), climber.scales)
    for _ in range(3):  # A ridge that bends is flat only at its very crest.
        near = measure(surface.smooth, point, top, scales)
        covariance = _invert(information := near.information[np.ix_(inner, inner)])[0]
        newton[inner] = covariance @ (near.slope / near.scales)[inner]
        if (value := climber.smooth(found := climber.within_rate(point, newton))) > top:
            point, top = found, value
        if (covariance.diagonal() * information.diagonal() < _RIDGE**-0.5).all():
            break
    return Corrected(point, top, near.information, None, None)


def _maximise(surface: Surface) -> Fit:
    likelihood, (climber, point, notes) = surface.likelihood, _climb(surface)
    if likelihood.exact:
        found = _polish(climber, point, [at for at in range(len(point)) if at not in notes])
    else:
        corrector = Corrector(surface, point)
        # The rough filter gives up on a broad angle, and its likelihood is then a plateau.
        adrift = climber.doubtful and any(channel.wrap != 0.0 for channel in likelihood.model.observe.values())
        if adrift or likelihood.is_far_out(corrector.trials()):
            likelihood.lean_on_a_mixture()
            climber, point, notes = _climb(surface)
            corrector = Corrector(surface, point)
        notes = {at: note for at, note in notes.items() if not corrector.disputes(at, surface.start[at])}
        found = corrector.correct([at for at in range(len(point)) if at not in notes])
        if corrector.disowns(found):
            surface.note(surface.start, -math.inf)
            notes, found = {}, Corrector(surface, surface.start).correct(list(range(len(point))), alone=True)
            point, found = surface.start, found._replace(remark=_MISLED)
    point = climber.within_rate(point, found.point - point)
    fit = Fit(surface.values(point), float(found.log_likelihood))
    fit.warnings, fit.remarks = ([text] if text else [] for text in (found.warning, found.remark))
    if climber.forgone is not None and climber.stiffness(point) > -0.05:
        fit.warnings.append(
            f"the search stops at a cap: the model's fastest rate is {climber.most_rate:.3g} a second, which readings "
            f"{likelihood.spacing:.3g} s apart can hardly show; three times that gains {max(climber.forgone, 0):.2f} "
            "in log-likelihood, and has no top either"
        )
    _add_errors(fit, surface, point, found, notes)
    return fit


@np.errstate(all="ignore")
def maximise(surface: Surface) -> Fit:
    try:
        return _maximise(surface)
    except KeyboardInterrupt:
        warning = "the search was interrupted, so these are only the best values so far; run fit again on its output"
        raise Interrupted(Fit(surface.values(surface.best), math.nan, warnings=[warning])) from None
