"""What a particle-step costs, counted in arithmetic operations. The clock would make results differ between runs."""

from collections.abc import Iterable

from ...model.definition import Model
from ...model.expressions import Call, Expression, is_affine

_CHEAP, _ROOT, _SERIES = 1, 8, 25  # An addition or the like; a division or a square root; any other function.
_OPERATIONS = dict.fromkeys(("+", "-", "*", "<", "abs", "min", "max", "floor", "sign"), _CHEAP)
_OPERATIONS |= dict.fromkeys(("/", "sqrt", "mod"), _ROOT)
_A_COMPONENT = 14  # To load, advance, check, store and now and then resample it.
_A_NORMAL = 18  # To draw it, and weigh it against the guide.
_A_CHANNEL = 8  # Its potential.


def _operations(expressions: Iterable[Expression]) -> int:
    """Each distinct subexpression is worked out once."""
    seen: set[Call] = set()
    waiting, total = list(expressions), 0
    while waiting:
        if isinstance(item := waiting.pop(), Call) and item not in seen:
            seen.add(item)
            waiting += item.arguments
            if item.operation == "**":  # A whole or half power is a few products; any other, a log and an exp.
                simple = isinstance(item.arguments[1], float) and (2 * item.arguments[1]).is_integer()
                total += 3 * _CHEAP if simple else 2 * _SERIES
            else:
                total += _OPERATIONS.get(item.operation, _SERIES)
    return total


def step_price(model: Model) -> int:
    """Of a guided step, since any unit may need a guide."""
    drifts = {name: part.drift for name, part in model.state.items()}
    sigma = [entry for part in model.state.values() for entry in part.diffusion if entry != 0.0]
    states, noises = len(drifts), len(next(iter(model.state.values())).diffusion)
    curved = [
        drift for name, drift in drifts.items() if not is_affine(drift, {name})
    ]  # They are tested for blowing up.
    dynamics = 2 * _operations(drifts.values()) + _operations(curved) + 2 * len(sigma)
    dynamics += _operations(sigma) * (1 if model.constant_diffusion else 3)  # Milstein's terms.
    sensors = _operations(channel.mean for channel in model.observe.values()) + _A_CHANNEL * len(model.observe)
    guide = 2 * states**2 + states * noises + noises**2 // 2
    return dynamics + sensors + guide + _A_COMPONENT * states + _A_NORMAL * noises
