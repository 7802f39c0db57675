"""Remaining life on NASA's C-MAPSS FD001, by `config/wear.toml`: fit the training engines, and replay the others."""

import argparse
import tomllib
from pathlib import Path

import numpy as np

import zakai_stream as zs

from .speed import ROOT
from .tables import heading, row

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


def with_learn(model: dict) -> dict:
    """What differs between engines as learnt parameters, in place of components that never move."""
    values = model["parameters"]
    laws = {name: (values[f"{name}_mean"], values[f"{name}_sd"]) for name in ("rate", "new")} | {"top": (1, 0.03)}
    return model | {
        "state": {"wear": model["state"]["wear"]},
        "parameters": values | {name: mean for name, (mean, _) in laws.items()},
        "learn": {name: {"sd": sd} for name, (_, sd) in laws.items()},
    }


def judge(name: str, model: dict, readings: dict, lives: np.ndarray) -> None:
    found = zs.replay(model, readings, unit=1, device="engine", estimator={"engine": "gaussian"})
    last = [np.flatnonzero(found["device"].astype(int) == engine)[-1] for engine in range(1, 101)]
    low, median, high = (  # An estimate is at its unit's end, a cycle after the reading.
        np.fmin(found[f"limits.failure.time.q{level}"][last] + 1, CAP) for level in (0.05, 0.5, 0.95)
    )
    row(name, f"{np.sqrt(np.mean((median - lives) ** 2)):.1f}", f"{np.mean((low <= lives) & (lives <= high)):.0%}")


def main(folder: Path) -> None:
    training, test = (np.loadtxt(folder / f"{name}_FD001.txt.gz") for name in ("train", "test"))
    text, frame = (ROOT / "config/wear.toml").read_text(), health_index(training)
    lives = np.minimum(np.loadtxt(folder / "RUL_FD001.txt"), CAP)
    heading("model", "RMSE, cycles", "in the 90% interval")
    for engines in (100, 12):
        try:
            values = zs.fit(zs.parse_config(text), frame(training[training[:, 0] <= engines])).values
        except zs.ZakaiError as error:
            print(f"On {engines} engines, `fit` stops: {error}")
            continue
        fitted = tomllib.loads(text)["models"]["engine"] | {"parameters": values}
        judge(f"fitted on {engines} engines", fitted, frame(test), lives)
        judge("the same, with `learn`", with_learn(fitted), frame(test), lives)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with train_FD001.txt.gz, test_FD001.txt.gz and RUL_FD001.txt")
    main(parser.parse_args().folder)
