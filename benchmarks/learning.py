"""Learning on each device: whether its error bars hold, and what it costs. `incidents FOLDER auto` has NAB's score."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from tests.learners import AUTO, FLEETS, beskos, errors_of, run

from .speed import ROOT
from .tables import heading, row


def _last(job: tuple) -> dict:
    return run(*job)[-1]


def coverage(count: int) -> None:
    heading("model", "within two sd", "by parameter", "the worst, in sd")
    with ProcessPoolExecutor() as pool:
        for name, fleet in FLEETS.items():
            truths = fleet.truths(count, random := np.random.default_rng(2))
            times, _, values = fleet.simulate(truths, 5000, random, 20)
            ends = pool.map(_last, [(fleet.text(), times, own) for own in values.T])
            errors = abs(
                np.array(
                    [
                        errors_of(end, {key: own[at] for key, own in truths.items()}, fleet.priors)
                        for at, end in enumerate(ends)
                    ]
                )
            )
            each = ", ".join(f"{share:.0%}" for share in (errors < 2).mean(axis=0))
            row(name, f"{(errors < 2).mean():.1%}", each, f"{errors.max():.1f}")
        heading("Beskos and others, seed", "a", "b")
        for seed, end in enumerate(pool.map(_last, [beskos(20_000, seed) for seed in range(4)])):
            row(seed, *("{mean:.3f} ± {sd:.3f}".format(**entry) for entry in end["models"]["m"]["parameters"].values()))


def _seconds(text: str, times: np.ndarray, values: np.ndarray) -> float:
    began = time.process_time()
    run(text, times, values)
    return time.process_time() - began


def cost(_: int) -> None:
    heading("model", "parameters learnt", "times the plain filter")
    for name, fleet in FLEETS.items():
        times, _, values = fleet.simulate(fleet.truths(1, random := np.random.default_rng(1)), 3000, random, 4)
        for count in sorted({1, 2, len(fleet.priors)}):
            texts = [fleet.text(learnt=list(fleet.priors)[:some]) for some in (0, count)]
            plain, learning = np.min(
                [[_seconds(text, times, values[:, 0]) for text in texts] for _ in range(5)], axis=0
            )
            row(name, count, f"{learning / plain:.1f}")
    heading("`auto`, a reading every ten seconds", "ms a reading", "devices on one core")
    times = 1.7e9 + 10 * np.arange(3000)
    values = np.round(20 + np.sin(times / 9000) + np.random.default_rng(1).normal(0, 0.05, len(times)), 2)
    for label, keys in (("its own unit", ""), ("`unit = 10`", "unit = 10")):
        each = min(_seconds(AUTO + keys, times, values) for _ in range(2)) / len(times)
        row(label, f"{each * 1e3:.2f}", f"{10 / each:,.0f}")


def _room(path: str) -> tuple:
    times, values = np.loadtxt(path).T
    estimates = run(AUTO, times, values)
    lost = np.mean([item["models"]["m"]["status"] == "lost" for item in estimates if item["observations"]])
    opened = sum(event["event"] == "incident" for item in estimates for event in item.get("events", ()))
    return f"{lost:.1%}", opened, f"{np.ptp(times) / 604_800:.1f}"


def home(_: int) -> None:
    heading("file", "lost", "incidents", "stated")
    with ProcessPoolExecutor() as pool:
        paths = sorted((ROOT.parent / "shared" / "data" / "home").glob("*.gz"))
        for path, found in zip(paths, pool.map(_room, paths), strict=True):
            row(path.name, *found)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, cost, home)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--count", type=int, default=200, help="of devices")
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.count)
