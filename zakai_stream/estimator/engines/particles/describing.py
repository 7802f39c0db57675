"""What the particle engine has chosen, in words."""

from ....config import EstimatorSettings
from .anchors.bank import KalmanBank
from .anchors.choice import Anchor
from .tuning.tuner import Tuner

_HEAVIEST_TRIAL = 2e9  # Particle-steps a unit. Past this the cost is stated, not tried.


def too_heavy(settings: EstimatorSettings) -> str | None:
    fixed = (settings.particles or 16) * (settings.replicates or 16) * 2.0 ** (settings.base_level or 0)
    if max(settings.budget or 0, fixed) <= _HEAVIEST_TRIAL:
        return None
    return f"{settings.method}, {settings.scheme}: over {_HEAVIEST_TRIAL:.0e} particle-steps a unit, too many to try"


def describe(tuner: Tuner, anchor: Anchor | None) -> list[str]:
    tuning, model, settings = tuner.tuning, tuner.scheme.model, tuner.scheme.settings
    sizes, level = tuner.sizes(tuner.level_law()), tuning.grid.rule.level
    window = f"windows of up to {tuning.window} units" if tuning.window else "one window, never renewed"
    top = f", corrected up to level {level + tuner.level_law().max_depth}" if sizes.replicates else ""
    corrections = f"; {sizes.replicates} replicates of {sizes.particles} in each window" if sizes.replicates else ""
    lines = [
        f"{settings.method}, {settings.scheme}; {window}",
        f"base level {level} ({tuning.grid.steps:.0f} steps a unit){top}",
        f"{sizes.carriers} carriers of {sizes.carrier_particles} particles{corrections}",
        f"about {tuner.expected_steps(sizes):,.0f} particle-steps a unit, of {tuner.price:,} operations each",
    ]
    if isinstance(anchor, KalmanBank):
        slow = ", ".join(model.components[at] for at in anchor.slow)
        lines.append(f"its long memory is kept by {len(anchor.logs)} Kalman filters, for as many values of {slow}")
    elif anchor is not None:
        lines.append("any long memory is kept by a Kalman filter")
    for component in () if anchor else model.unstirred:
        lines.append(f"warning: no noise reaches {component}, so it will turn `uncertain`; give it a small diffusion")
    if tuner.expected_steps(sizes) > 1.25 * tuner.budget and settings.budget:
        lines.append("warning: that is over the budget, which is too small for these levels and sizes")
    if model.linear:
        lines.append(
            "it is linear: with `estimator.exact = true` it would have no Monte Carlo error, and cost far less"
        )
    elif settings.exact:
        lines.append("it is not linear, so it has no exact filter")
    return lines
