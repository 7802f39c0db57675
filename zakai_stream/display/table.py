"""A live table of estimates on a terminal; one plain line for each estimate anywhere else."""

import contextlib
import math
import sys
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

_BARS = "▁▂▃▄▅▆▇█"
_COLOURS = {"ok": "green", "uncertain": "yellow", "lost": "bold red"}
_HISTORY = 16
Show = Callable[[dict[str, Any], Mapping[str, float], str], None]


def plain(text: object) -> str:
    """A sensor's text must not drive the terminal."""
    return "".join(character if character.isprintable() else "?" for character in str(text)[:200])


def clock(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%H:%M:%S") if 1e8 < seconds < 1e11 else f"{seconds:g}"


def _fixed(value: float | None, scale: float | None) -> str:
    """To the digits that `scale` makes worth showing."""
    if value is None:
        return "?"
    places = 2 - math.floor(math.log10(scale)) if scale else 99
    return f"{value:.{max(places, 0)}f}" if places < 9 and abs(value) < 1e9 else f"{value:.6g}"


def _posterior(entry: Mapping[str, Any]) -> str:
    return f"{_fixed(entry['mean'], entry['sd'])} ± {_fixed(entry['sd'], entry['sd'])}"


def _surprise(report: Mapping[str, Any]) -> str:
    value = report.get("surprise")
    return "" if value is None else f"{value:.1f}" if value < 1000 else f"{value:.0e}"


def _probability(report: Mapping[str, Any]) -> str:
    return "" if report.get("probability") is None else f"{report['probability']:.0%}"


def _source(estimate: Mapping[str, Any]) -> str:
    return plain("/".join(filter(None, (estimate["stream"], estimate.get("device")))))


def describe_incident(incident: Mapping[str, Any]) -> str:
    return f"{plain(incident['kind'])} on {plain(incident['channel'])} since {clock(incident['since'])}"


def as_line(estimate: Mapping[str, Any], truth: Mapping[str, float], remark: str) -> str:
    parts = [f"{_source(estimate)} t={clock(estimate['end'])}"]
    parts += [f"truth {plain(name)}={value:.3f}" for name, value in truth.items()] + ([remark] if remark else [])
    for name, report in estimate["models"].items():
        values = " ".join(f"{plain(key)}={_posterior(entry)}" for key, entry in report["filter"].items())
        odds = f" p={_probability(report)}" if _probability(report) else ""
        parts.append(f"{plain(name)}: {plain(report['status'])} {values}{odds} surprise={_surprise(report) or '?'}")
    parts += [f"INCIDENT: {describe_incident(estimate['incident'])}"] if estimate.get("incident") else []
    return " | ".join(parts).replace("±", "+-")


class Board:
    def __init__(self, title: str) -> None:
        self.title, self.remark = title, ""
        self._latest: dict[str, tuple[Mapping[str, Any], Mapping[str, float]]] = {}
        self._history: defaultdict[tuple[str, str, str], deque[float]] = defaultdict(lambda: deque(maxlen=_HISTORY))

    def add(self, estimate: Mapping[str, Any], truth: Mapping[str, float], remark: str) -> None:
        self._latest[_source(estimate)], self.remark = (estimate, truth), remark
        for model, report in estimate["models"].items():
            for name, entry in report["filter"].items():
                if entry["mean"] is not None:
                    self._history[_source(estimate), model, name].append(entry["mean"])

    def _spark(self, key: tuple[str, str, str]) -> str:
        values = self._history[key]
        low, high = min(values, default=0), max(values, default=0)
        return "".join(_BARS[int((value - low) / (high - low or 1) * 7)] for value in values)

    def render(self) -> Group:
        with_truth = any(truth for _, truth in self._latest.values())
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for heading in (
            "stream",
            "time",
            "model",
            "status",
            "prob.",
            "surprise",
            "",
            "mean ± sd",
            *["truth"] * with_truth,
            "history",
        ):
            table.add_column(heading, no_wrap=heading != "history", overflow="crop")
        for source, (estimate, truth) in sorted(self._latest.items()):
            lead = [Text(source), Text(clock(estimate["end"]))]
            for model, report in estimate["models"].items():
                status = Text(plain(report["status"]), _COLOURS.get(report["status"], ""))
                surprise = Text(_surprise(report), "bold red" if report.get("alarm") else "")
                head = [*lead, Text(plain(model)), status, Text(_probability(report)), surprise]
                for name, entry in report["filter"].items():
                    true = [Text(_fixed(truth[name], entry["sd"]) if name in truth else "")] * with_truth
                    table.add_row(
                        *head,
                        Text(plain(name)),
                        Text(_posterior(entry)),
                        *true,
                        Text(self._spark((source, model, name))),
                    )
                    head = [Text()] * len(head)
                lead = [Text()] * 2
        waiting = "" if self._latest else "Waiting for the first estimate."
        incidents = [
            Text(f"Incident in {source}: {describe_incident(estimate['incident'])}", "bold red")
            for source, (estimate, _) in sorted(self._latest.items())
            if estimate.get("incident")
        ]
        return Group(Text(self.title, "bold"), *incidents, table, Text(self.remark or waiting))


@contextlib.contextmanager
def live_view(title: str) -> Iterator[Show]:
    """Gives a function that takes an estimate, the true state if it is known, and a remark."""
    if not sys.stdout.isatty():
        print(title, file=sys.stderr)
        yield lambda estimate, truth, remark: print(as_line(estimate, truth, remark), flush=True)
        return
    board, lock = Board(title), threading.Lock()

    def render() -> Group:
        with lock:
            return board.render()

    def show(estimate: dict[str, Any], truth: Mapping[str, float], remark: str) -> None:
        as_line(estimate, truth, remark)  # Raises on a message of the wrong shape, before the board keeps it.
        with lock:
            board.add(estimate, truth, remark)

    with Live(console=Console(), get_renderable=render, refresh_per_second=5):
        yield show
