"""Channels watched together: broken relations, false incidents and cost; and, given its folder, Tennessee Eastman."""

import argparse
import itertools
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from tests import plants
from tests.faults import events
from tests.processes import cli, lines
from zakai_stream import Filter, parse_config

from .tables import heading, row

FAULTS, SOUND_ROWS = ("d01_te", "d05_te", "d10_te", "d11_te", "d19_te"), 160


def by_init(folder: Path, values: np.ndarray, period: int = 1) -> str:
    recording, start = plants.write(folder / "sound.csv", values, period), folder / "start.toml"
    start.write_text(cli("init", recording, "--all-columns").stdout)
    return cli("fit", start, recording).stdout + f"\nbaseline = {json.dumps(str(recording))}\n"


def relations(folder: Path, trials: int = 40) -> None:
    heading(
        "channels", "factors", "model", "baseline", "found", "as `relation`", "rightly blamed", "median delay, units"
    )
    for channels, factors, kept in ((4, 1, 0.9), (8, 2, 0.9), (8, 1, 0.98), (30, 3, 0.9)):
        weights = plants.weights_of(channels, factors)
        texts = {
            (name, "1,000 s" if keys else "none"): plants.model(weights, keys, related=name == "true", kept=kept)
            for name in ("true", "each alone")
            for keys in ("baseline = 1000", "")
        }
        texts["by `init`", "1,000 rows"] = by_init(folder, plants.readings(weights, 1000, 999, kept=kept))
        for key, text in texts.items():
            found = []
            for seed in range(trials):
                values = plants.readings(weights, 1400, seed, seed % channels, 1100, kept)
                late = [event for end, event in events(plants.watch(text, values)) if end > 1100][:1]
                found += [
                    (own["kind"] == "relation", own["channel"] == f"c{seed % channels}", own["since"]) for own in late
                ]
            kinds, blamed, times = np.reshape(found, (-1, 3)).T
            row(
                channels,
                factors,
                *key,
                *(f"{count / trials:.0%}" for count in (len(found), kinds.sum(), blamed.sum())),
                f"{np.median(times) - 1100:.0f}",
            )


def rates(folder: Path, units: int = 20_000, every: int = 500) -> None:
    heading("channels", "model", f"false incidents, of {units // every} allowed", "with a baseline of 300")
    for channels in (2, 5, 20, 100):
        weights = plants.weights_of(channels, 1 + channels // 20)
        values, keys = plants.readings(weights, units, channels), f"incident_every = {every}\n"
        names = ("true", "each alone") if channels < 100 else ("true",)  # A wrong model of 100 states is mostly lost.
        texts = {name: plants.model(weights, keys, related=name == "true") for name in names}
        for name, text in texts.items():
            both = (text, text.replace(keys, keys + "baseline = 300\n"))
            row(channels, name, *(len(events(plants.watch(own, values))) for own in both))


def closing(folder: Path, seeds: int = 5, onset: int = 1000) -> None:
    """With a baseline, from the fault's end. With none, from its start, and it never ends."""
    heading("fault", "units until resolved: after a fault of 20", "of 200", "of 1,500", "with no baseline")
    weights = plants.weights_of(6)
    for kind, size in itertools.product(("shift", "noise"), (2, 5, 20)):
        cells = []
        for length, keys in (*((length, "baseline = 600") for length in (20, 200, 1500)), (1500, "")):
            waits, since = [], onset + length * bool(keys)
            for seed in range(seeds):
                values = plants.readings(weights, onset + length + 400 * bool(keys), seed)
                fault = 1 if kind == "shift" else np.random.default_rng(seed).standard_normal(length)
                values[0, onset : onset + length] += size * fault
                estimates = plants.watch(plants.model(weights, keys), values)
                if events(estimates):  # A short, slight fault may pass unseen.
                    ends = (end for end, _ in events(estimates, "resolved") if end > since)
                    waits.append(next(ends, np.inf) - since)
            cells.append(f"{np.min(waits):.0f} to {np.max(waits):.0f}")
        row(f"{kind} of {size} sd", *cells)


def cost(folder: Path, units: int = 3000) -> None:
    heading("100 channels", "ms a unit, read evenly", "at uneven times")
    shared, apart = plants.weights_of(100, 6), np.eye(100)
    drafted = by_init(folder, plants.readings(shared, 1000, 999))
    models = {"six factors": plants.model(shared), "by `init`": drafted, "a state for each": plants.model(apart)}
    for (name, text), weights in zip(models.items(), (shared, shared, apart), strict=True):
        columns, costs = {f"c{at}": own for at, own in enumerate(plants.readings(weights, units, 1))}, []
        for jitter in (0.0, 0.2):
            batch = columns | {"t": np.arange(units) + np.random.default_rng(0).uniform(0, jitter, units)}
            running = Filter(parse_config(text))
            running.feed({key: own[:100] for key, own in batch.items()})
            began, count = time.process_time(), 0
            for first in range(100, units, 100):
                count += len(running.feed({key: own[first : first + 100] for key, own in batch.items()}))
            costs.append(f"{1000 * (time.process_time() - began) / count:.2f}")
        row(name, *costs)


def _pca(sound: np.ndarray, runs: dict[str, np.ndarray], lags: int) -> dict[str, np.ndarray]:
    """T2 on 90% of the variance, or the rest's Q. Each limit is its 99th percentile on the sound test run."""

    def stacked(values: np.ndarray) -> np.ndarray:
        scaled = (values - sound.mean(axis=1, keepdims=True)) / sound.std(axis=1, keepdims=True)
        return np.vstack([np.pad(scaled, ((0, 0), (lag, 0)), "edge")[:, : scaled.shape[1]] for lag in range(lags + 1)])

    axes, sizes, _ = np.linalg.svd(stacked(sound), full_matrices=False)
    kept = np.searchsorted(np.cumsum(sizes**2) / np.sum(sizes**2), 0.9) + 1
    scores = {name: (axes.T @ stacked(values)) ** 2 for name, values in runs.items()}
    both = {name: np.array([sizes[:kept] ** -2 @ own[:kept], own[kept:].sum(axis=0)]) for name, own in scores.items()}
    limits = np.quantile(both["d00_te"], 0.99, axis=1, keepdims=True)
    return {name: (own > limits).any(axis=0) for name, own in both.items()}


def eastman(folder: Path, data: Path) -> None:
    runs = {name: plants.tennessee_eastman(data, name) for name in ("d00_te", *FAULTS)}
    sound, began, flagged = plants.tennessee_eastman(data, "d00"), time.monotonic(), {}
    (config := folder / "plant.toml").write_text(by_init(folder, sound, 180) + "incident_every = 90000\n")
    for name, values in runs.items():
        estimates = lines(cli("replay", config, plants.write(folder / "run.csv", values, 180)).stdout)
        flagged[name] = np.array(
            [item["incident"] is not None for item in estimates for _ in range(item["observations"])]
        )
        if name == "d00_te":
            print(f"\n`init`, `fit` and `replay` took {time.monotonic() - began:.0f} s.")
    heading("share of rows flagged", *runs)
    for title, own in {"incidents": flagged, "PCA": _pca(sound, runs, 0), "dynamic PCA": _pca(sound, runs, 2)}.items():
        row(title, *(f"{own[name][SOUND_ROWS * (name in FAULTS) :].mean():.1%}" for name in runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"relations": relations, "rates": rates, "closing": closing, "cost": cost}
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"{', '.join(parts)}, or a folder")
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as path:
            eastman(Path(path), Path(part)) if Path(part).is_dir() else parts[part](Path(path))
