"""One report for an `auto` model, from those of each channel's candidates."""

import math
from dataclasses import dataclass, field
from typing import Any

from ..estimator.result import finite
from ..estimator.windows import Window
from .candidates import SIGNAL
from .guessing import Guessing

Report = dict[str, Any]
_SWITCHING = 1e-3  # The chance that another candidate takes over, in a unit with readings.
_MEMORY, _WORST = 500.0, -5.0  # Of a candidate's standing: in units; and the most that one costs it, in nats.
_FEWEST, _LEARNT = 16, 500  # Readings, before a channel is `ok` at all; and before it is no longer `learning`.
_STATUSES = ("ok", "uncertain", "lost")


@dataclass
class Contest:
    """Between one channel's candidates."""

    guessing: Guessing = field(default_factory=Guessing)
    guessed: int = -1  # How many changes the candidates' values were last guessed from.
    weights: dict[str, float] = field(default_factory=dict)  # By kind: its probability, before the next unit.
    standings: dict[str, float] = field(default_factory=dict)  # How it has fared over the last few hundred.

    @property
    def chosen(self) -> str:
        return max(self.standings, key=self.standings.__getitem__)

    def weigh(self, logs: dict[str, float], *, read: bool) -> tuple[dict[str, float], float]:
        """From each one's log predictive density: their probabilities, and the mixture's."""
        top = max(logs.values())
        if not (read and math.isfinite(top)):
            return self.weights, 0.0 if math.isfinite(top) else top
        joint = {kind: self.weights[kind] * math.exp(log - top) for kind, log in logs.items()}
        total = sum(joint.values())
        after = {kind: own / total for kind, own in joint.items()}
        self.weights = {kind: (1 - _SWITCHING) * own + _SWITCHING / len(after) for kind, own in after.items()}
        for kind, log in logs.items():
            self.standings[kind] = self.standings[kind] * (1 - 1 / _MEMORY) + max(log - top, _WORST)
        return after, top + math.log(total)


@dataclass
class AutoState:
    contests: dict[str, Contest] = field(default_factory=dict)  # By channel.
    windows: list[Window] = field(default_factory=list)
    total_log_likelihood: float = 0.0


def mixed(entries: dict[str, dict[str, Any]], weights: dict[str, float]) -> dict[str, Any]:
    """Any quantiles are the likeliest candidate's."""
    likeliest = entries[max(weights, key=weights.__getitem__)]
    known = [
        (weights[kind], item["mean"], item["sd"])
        for kind, item in entries.items()
        if None not in (item["mean"], item["sd"])
    ]
    if not (total := sum(weight for weight, _, _ in known)):
        return likeliest | {"se": None} if "se" in likeliest else dict(likeliest)
    mean = sum(weight * own for weight, own, _ in known) / total
    variance = sum(weight * (sd * sd + (own - mean) * (own - mean)) for weight, own, sd in known) / total
    found = {**likeliest, "mean": mean, "sd": finite(math.sqrt(variance))}
    return found | {"se": None} if "se" in found else found


def _surprise(reports: dict[str, Report], weights: dict[str, float]) -> float | None:
    """The mixture's chance of data so odd is the mean of the candidates'."""
    known = {kind: own["surprise"] for kind, own in reports.items() if own["surprise"] is not None}
    if not known:
        return None
    least = min(known.values())
    return max(float(least - math.log10(sum(weights[kind] * 10 ** (least - own) for kind, own in known.items()))), 0.0)


def _blanked(part: Any, key: str = "") -> Any:
    """Of a channel that has never been read, nothing is known."""
    if isinstance(part, dict):
        return {name: _blanked(item, key if key == "quantiles" else name) for name, item in part.items()}
    if isinstance(part, list):
        return list(map(_blanked, part))
    return None if key in ("mean", "sd", "quantiles") else part


def _series(reports: dict[str, dict[str, Report]], weights: dict[str, dict[str, float]], key: str) -> list[Report]:
    """The entries of `smoothed` or `forecast`."""
    pattern = next(iter(next(iter(reports.values())).values()))[key]
    return [
        entry
        | {
            "filter": {
                channel: mixed({kind: item[key][at]["filter"][SIGNAL] for kind, item in own.items()}, weights[channel])
                for channel, own in reports.items()
            }
        }
        for at, entry in enumerate(pattern)
    ]


def fold(
    state: AutoState, reports: dict[str, dict[str, Report]], logs: dict[str, dict[str, float]], read: set[str],
    alarm_above: float,
) -> tuple[Report, float]:  # fmt: skip
    """`reports` and `logs` are by channel and kind. Return the model's report, and its log predictive density."""
    weights, surprises, statuses, log_predictive = {}, [], [], 0.0
    for channel, own in reports.items():
        contest = state.contests[channel]
        surprises.append(_surprise(own, contest.weights))
        weights[channel], gain = contest.weigh(logs[channel], read=channel in read)
        likeliest, guessing = own[max(own, key=weights[channel].__getitem__)], contest.guessing
        log_predictive += gain
        if guessing.readings:
            statuses.append(likeliest["status"] if guessing.readings >= _FEWEST else "uncertain")
        else:
            reports[channel] = _blanked(own)
    state.total_log_likelihood += log_predictive if math.isfinite(log_predictive) else 0.0
    for window in state.windows:
        window.log_likelihood += log_predictive
    known, status = (
        [item for item in surprises if item is not None],
        max(statuses or ["uncertain"], key=_STATUSES.index),
    )
    surprise = max(max(known) - math.log10(len(known)), 0.0) if known else None
    signals = {
        channel: mixed({kind: item["filter"][SIGNAL] for kind, item in own.items()}, weights[channel])
        for channel, own in reports.items()
    }
    chosen, every = (
        {channel: state.contests[channel].chosen for channel in reports},
        [item for own in reports.values() for item in own.values()],
    )
    noises = {f"noise.{channel}": reports[channel][kind]["parameters"]["noise"] for channel, kind in chosen.items()}
    counts = [count for channel in reports if (count := state.contests[channel].guessing.readings)]
    report = {
        "status": status, "engine": "gaussian", "window_start": state.windows[0].start,
        "log_gamma": None, "gamma_sign": 1, "gamma_rel_se": None,
        "log_likelihood": finite(state.windows[0].log_likelihood), "total_log_likelihood": state.total_log_likelihood,
        "surprise": surprise, "alarm": status == "lost" or (surprise or 0.0) > alarm_above,
        "filter": signals, "expected": {channel: entry["mean"] for channel, entry in signals.items()},
        "diagnostics": every[-1]["diagnostics"],
        "parameters": noises, "learning": not counts or min(counts) < _LEARNT, "chosen": chosen,
    }  # fmt: skip
    return report | {
        key: _series(reports, weights, key) for key in ("smoothed", "forecast") if key in every[0]
    }, log_predictive
