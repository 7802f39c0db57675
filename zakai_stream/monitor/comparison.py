"""Compare the models of a stream: posterior probabilities over the window, and events."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_LEAD_ODDS = 10.0  # A challenger must be this much likelier than the leader, so that a close race is not a flood.
_FLOOR = -1e300


@dataclass
class Comparison:
    """Over the stream's window, which goes on where a lost model has had to restart its own."""

    spans: list[list[float]] = field(default_factory=list)  # For each open window: its age, then log-likelihoods.
    leader: str | None = None
    lost: list[str] = field(default_factory=list)

    def probabilities(
        self, predictive: list[float], own: list[float | None], priors: list[float], window: int, opening: bool
    ) -> list[float]:
        """`own` has each model's window log-likelihood, if they all cover the same units and can be trusted."""
        if opening or not self.spans:
            self.spans.append([0.0] * (len(predictive) + 1))
        added = [1.0, *(value if math.isfinite(value) else _FLOOR for value in predictive)]
        self.spans = [[max(a + b, _FLOOR) for a, b in zip(span, added, strict=True)] for span in self.spans]
        logs = np.array(self.spans[0][1:] if None in own else own, dtype=float)
        self.spans = [span for span in self.spans if span[0] != window]
        weights = np.exp(logs - logs.max()) * priors
        return list((weights / weights.sum()).tolist())

    def events(self, reports: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
        lost = [name for name, report in reports.items() if report["status"] == "lost"]
        if lost == self.lost and len(reports) == 1:
            return []
        events: list[dict[str, Any]] = [{"event": "lost", "model": name} for name in lost if name not in self.lost]
        events += [{"event": "recovered", "model": name} for name in self.lost if name in reports and name not in lost]
        self.lost = lost
        odds = {
            name: report["probability"] for name, report in reports.items() if report.get("probability") is not None
        }
        if odds:
            best = max(odds, key=odds.__getitem__)
            if self.leader not in odds:
                self.leader = best
            elif odds[best] > _LEAD_ODDS * odds[self.leader]:
                events.append({"event": "leader", "model": best, "previous": self.leader, "probability": odds[best]})
                self.leader = best
        return events
