"""Threads, a Dask cluster, ten times the work, and what reading a recording costs."""

import logging
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tests.estimator.test_cluster import local_cluster
from zakai_stream import Filter, parse_config
from zakai_stream.ingest.files.recordings import Recording
from zakai_stream.pipeline import Pipeline

from .peer_models import configuration
from .tables import heading, row

MODEL = "ornstein-uhlenbeck"


def run(text: str, units: int, rate: int = 1024, streams: int = 1) -> tuple[float, list[dict]]:
    """Seconds after the first unit, and the estimates."""
    increments = np.random.default_rng(0).standard_normal((units + 1, rate)) / np.sqrt(rate)
    filters, estimates = [Filter(parse_config(text)) for _ in range(streams)], []
    for unit, values in enumerate(increments):
        if unit <= 1:
            began = time.perf_counter()
        for running in filters:
            estimates += running.feed({"t": unit, "dt": 1 / rate, "y": values})
    seconds = time.perf_counter() - began
    for running in filters:
        running.close()
    return seconds, estimates


def parallel() -> None:
    heading("particle-steps a unit", "one thread, ms a unit", "two threads", "two workers, against two threads")
    with local_cluster() as workers:
        for budget in (2e6, 2e7, 2e8):
            texts = [configuration(MODEL, f"budget = {budget}", threads) for threads in (1, 2)]
            texts.append(texts[0].replace("threads = 1", f'scheduler = "{workers.scheduler_address}"'))
            runs = [[run(text, 40) for text in texts] for _ in range(3)]
            assert all(estimates == runs[0][0][1] for repeat in runs for _, estimates in repeat)
            one, two, cluster = np.min([[seconds for seconds, _ in repeat] for repeat in runs], axis=0)
            steps = np.mean([estimate["models"]["m"]["diagnostics"]["particle_steps"] for estimate in runs[0][0][1]])
            row(f"{steps / 1e6:.0f} million", f"{25 * one:.1f}", f"{one / two:.2f}x", f"{two / cluster:.0%}")


def tenfold() -> None:
    def cost(job: Callable[[], tuple[float, list[dict]]]) -> np.ndarray:
        seconds = min(job()[0] for _ in range(3))
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak])

    heading("ten times the", "time", "memory")
    usual, fixed = configuration(MODEL, "budget = 2e6"), "base_level = 4\nbudget = {}"
    for name, job in {
        "observations, from 10,240 a unit": lambda factor: run(usual, 24, 10_240 * factor),
        "particles, from a budget of 5e6": lambda factor: run(configuration(MODEL, fixed.format(5e6 * factor)), 48),
        "streams, from 10": lambda factor: run(usual, 12, streams=10 * factor),
    }.items():
        growth = cost(lambda job=job: job(10)) / cost(lambda job=job: job(1))
        print(f"| {name} | {growth[0]:.1f}x | {growth[1]:.1f}x |", flush=True)


def reading() -> None:
    stream, count = parse_config(configuration(MODEL, "budget = 2e6")).stream(), 300 * 1024
    rows = np.column_stack([np.arange(count) / 1024, np.random.default_rng(0).standard_normal(count) / 32]).tolist()
    stamps = np.datetime_as_string(
        np.datetime64("2025-01-01") + (np.arange(count) * 1e9 / 1024).astype("timedelta64[ns]")
    )
    files = {
        "CSV": "t,y\n" + "".join(f"{t},{y:.6g}\n" for t, y in rows),
        "CSV with dates": "t,y\n" + "".join(f"{stamp}Z,{y:.6g}\n" for stamp, (_, y) in zip(stamps, rows, strict=True)),
        "JSON Lines": "".join(f'{{"t": {t}, "y": {y:.6g}}}\n' for t, y in rows),
    }
    heading("recording", "rows a second", "share of a replay")
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, "data").write_text(text)
            began = time.perf_counter()
            blocks = list(Recording(f"{folder}/data", stream))
            read, pipeline = time.perf_counter() - began, Pipeline(stream)
            assert sum(len(list(pipeline.feed(block))) for block in blocks) >= 299
            print(f"| {name} | {count / read:,.0f} | {read / (time.perf_counter() - began):.0%} |")


if __name__ == "__main__":
    logging.getLogger("distributed").setLevel(logging.ERROR)
    parallel()
    tenfold()
    reading()
