"""A daemon's first start, and `fit` on a double well, beside an earlier commit. Both use every core."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.fitting.test_fit import double_well
from tests.learners import AUTO
from tests.processes import Broker, Daemon

from .commits import checkout
from .speed import ROOT
from .tables import heading, row


def first_start(tree: str, text: str) -> float:
    """Seconds until it is ready, with an empty cache."""
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder, "broker")) as broker:
        env = {"ZAKAI_STREAM_CACHE": f"{folder}/cache", "PYTHONPATH": tree, "PYTHONSAFEPATH": "1"}
        daemon, began = Daemon(Path(folder, "daemon"), broker.url, text, env=env), time.monotonic()
        try:
            daemon.start()
            return time.monotonic() - began
        finally:
            daemon.stop()


def example(name: str) -> str:
    """Its models and streams."""
    return "[models" + (ROOT / "config" / f"{name}.toml").read_text().split("[models", 1)[1]


def other_starts() -> None:
    heading("first start", "seconds")
    texts = {name: example(name) for name in ("example", "particle-counter", "wearing-bearing")}
    texts["example, exact"] = texts["example"] + "estimator.exact = true\n"
    texts["double-well, gaussian"] = example("double-well") + 'estimator.engine = "gaussian"\n'
    texts["auto"] = AUTO
    for name, text in texts.items():
        row(name, f"{first_start(str(ROOT), text):.1f}")


def fitting(tree: str) -> float:
    """Seconds, once compiled."""
    with tempfile.TemporaryDirectory() as folder:
        text, data = double_well(Path(folder))
        Path(folder, "start.toml").write_text(text)
        command = [sys.executable, "-m", "zakai_stream", "fit", f"{folder}/start.toml", data, "--free", "depth,s,noise"]
        for span in (["--to", "+10"], []):
            began = time.monotonic()
            subprocess.run([*command, *span], cwd=tree, check=True, capture_output=True)
        return time.monotonic() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    other_starts()
    heading("seconds", "ours", arguments.commit)
    with checkout(arguments.commit) as old:
        for name, job in {"first start": lambda tree: first_start(tree, example("example")), "fit": fitting}.items():
            ours, theirs = np.median([[job(str(ROOT)), job(old)] for _ in range(arguments.rounds)], axis=0)
            row(name, f"{ours:.1f}", f"{theirs:.1f} ({theirs / ours:.1f}x)")
