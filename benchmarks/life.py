"""Remaining life on NASA's C-MAPSS FD001, by `config/wear.toml`: fit the training engines, and replay the others."""

import argparse
import tomllib
from pathlib import Path

import numpy as np

import zakai_stream as zs

from .speed import ROOT

SENSORS = [4 + number for number in (2, 3, 4, 7, 8, 11, 12, 13, 15, 17, 20, 21)]  # The columns that show a trend.
CAP = 125  # Cycles.


def health_index(training):
    """The sensors' first principal component, scaled from 0 in the first ten cycles to 1 at failure."""
    mean, sd = training[:, SENSORS].mean(axis=0), training[:, SENSORS].std(axis=0)
    axis = np.linalg.svd((training[:, SENSORS] - mean) / sd, full_matrices=False)[2][0] / sd
    index, last = training[:, SENSORS] @ axis, np.append(np.diff(training[:, 0]) != 0, True)
    new, failed = index[training[:, 1] <= 10].mean(), index[last].mean()
    return lambda rows: {
        "engine": rows[:, 0].astype(int),
        "t": rows[:, 1],
        "health": (rows[:, SENSORS] @ axis - new) / (failed - new),
    }


def main(folder: Path) -> None:
    training, test = (np.loadtxt(folder / f"{name}_FD001.txt.gz") for name in ("train", "test"))
    text, frame = (ROOT / "config/wear.toml").read_text(), health_index(training)
    values = zs.fit(zs.parse_config(text), frame(training)).values
    fitted = tomllib.loads(text)["models"]["engine"] | {"parameters": values}
    found = zs.replay(fitted, frame(test), unit=1, device="engine", estimator={"engine": "gaussian"})
    last = [np.flatnonzero(found["device"].astype(int) == engine)[-1] for engine in range(1, 101)]
    low, median, high = (  # An estimate is at its unit's end, a cycle after the reading.
        np.fmin(found[f"limits.failure.time.q{level}"][last] + 1, CAP) for level in (0.05, 0.5, 0.95)
    )
    lives = np.minimum(np.loadtxt(folder / "RUL_FD001.txt"), CAP)
    print(f"RMSE {np.sqrt(np.mean((median - lives) ** 2)):.1f} cycles.")
    print(f"The 90% interval holds {np.mean((low <= lives) & (lives <= high)):.0%}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with train_FD001.txt.gz, test_FD001.txt.gz and RUL_FD001.txt")
    main(parser.parse_args().folder)
