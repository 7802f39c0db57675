"""The models that compete for a channel, and their values for a first guess at it."""

import functools
import math
import tomllib
from dataclasses import replace
from typing import NamedTuple

from ..config.models import read_model
from ..config.table import Table
from ..model.definition import Learning, Model

SIGNAL = "signal"  # What each candidate reports: the channel without its noise.
_DAY = 86_400
_WAVES = {"day1": _DAY, "day2": _DAY // 2, "day3": _DAY // 3, "week1": 7 * _DAY, "week2": 7 * _DAY // 2}
_SLOWEST = 1 / (30 * _DAY)  # Of a rate.
_WIDTH, _WANDER = (
    1.5,
    0.01,
)  # Of a parameter's log: its sd at first, and how far it wanders from one reading to the next.
_FAINTEST = (
    1e-3  # A part of the signal that has been learnt away is kept at this share of the rounding, to come back from.
)

_LEVEL = """state.level = { drift = 0, diffusion = "wander", initial = { mean = "first", sd = "reach" } }
state.x = { drift = "-theta * x", diffusion = "swing * sqrt(2 * theta)", initial = { mean = 0, sd = "swing" } }
"""


def _seasonal() -> str:
    terms = {
        f"{name}_{wave}": f"{wave}(2 * pi * t / {period})" for name, period in _WAVES.items() for wave in ("cos", "sin")
    }
    mean = " + ".join(["level", "x", *(f"{name} * {wave}" for name, wave in terms.items())])
    law = 'drift = 0, diffusion = "season", initial = { mean = 0, sd = "reach" }'
    waves = "".join(f"state.{name} = {{ {law} }}\n" for name in terms)
    return f'{_LEVEL}{waves}observe.y = {{ mean = "{mean}", noise = "noise" }}\nreport.signal = "{mean}"\n'


# Each as the lines of a model's table, less its parameters.
EQUATIONS = {
    "steady": _LEVEL + 'observe.y = { mean = "level + x", noise = "noise" }\nreport.signal = "level + x"\n',
    "seasonal": _seasonal(),
    "rough": """state.x.drift = 0
state.x.diffusion = "s"
state.x.initial = { mean = "first", sd = "reach" }
state.x.jumps = { rate = "rate", sd = "leap" }
observe.y = { mean = "x", law = "student", noise = "noise", dof = 4 }
report.signal = "x"
""",
}
_LEARNT = {
    "steady": ("noise", "wander", "theta", "swing"),
    "seasonal": ("noise", "wander", "theta", "swing", "season"),
    "rough": ("noise", "s", "rate", "leap"),
}


class Guess(NamedTuple):
    """From a channel's first few readings."""

    value: float
    change: float  # From one reading to the next, when there is any.
    step: float  # Of its rounding.
    period: float


@functools.cache
def _generic(kind: str) -> Model:
    values = tomllib.loads(EQUATIONS[kind]) | {"parameters": dict.fromkeys(("first", "reach", *_LEARNT[kind]), 1.0)}
    learn = dict.fromkeys(_LEARNT[kind], Learning(_WIDTH, log=True))
    return replace(read_model(kind, Table(values)), learn=learn, template=kind)


@functools.cache
def candidate(model: str, channel: str, kind: str) -> Model:
    """Its name is no user's, since theirs have no line breaks. Its values are still to be guessed."""
    generic = _generic(kind)
    return replace(generic, name="\n".join((model, channel, kind)), observe={channel: generic.observe["y"]})


def limits(guess: Guess) -> dict[str, tuple[float, float]]:
    """A noise is no less than rounding gives, and a rate no faster than the readings can show."""
    least, root = 0.3 * guess.step, math.sqrt(guess.period)
    faint, slowest = _FAINTEST * least, min(_SLOWEST, 1e-3 / guess.period)
    lows = {"noise": least, "swing": faint, "leap": 2 * guess.step} | dict.fromkeys(
        ("wander", "season", "s"), faint / root
    )
    rates = {"theta": (slowest, 1 / guess.period), "rate": (slowest, 0.2 / guess.period)}
    return {name: (low, math.inf) for name, low in lows.items()} | rates


def guessed(model: Model, guess: Guess) -> Model:
    """A candidate, with values and limits on the channel's own scale."""
    change, root = guess.change, math.sqrt(guess.period)
    values = {
        "first": guess.value, "reach": 10 * change, "noise": change / 2, "wander": change / 10 / root,
        "theta": 0.1 / guess.period, "swing": 1.5 * change, "season": change / 50 / root, "s": change / 2 / root,
        "rate": 0.02 / guess.period, "leap": 8 * change,
    }  # fmt: skip
    learn = dict.fromkeys(model.learn, Learning(_WIDTH, True, _WANDER / root))
    return replace(
        model, parameters={name: values[name] for name in model.parameters}, learn=learn, bounds=limits(guess)
    )
