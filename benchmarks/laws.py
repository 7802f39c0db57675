"""Time to equal accuracy beside `particles`, on stochastic volatility and on counts; and cholera by Euler's steps."""

import argparse
import json
import os
import subprocess
import time

import numpy as np

from tests import menagerie, references
from tests.zoo import feed, rms, score
from zakai_stream import Filter, parse_config

from .speed import ROOT, interpreter
from .tables import heading, row

# Each with the expected count of a reading at x = 0, and the units to run.
PROBLEMS = {
    "volatility, 20 readings a unit": (lambda: menagerie.volatility(20), None, 400),
    "counts, 20 a unit": (lambda: menagerie.poisson(3, 20), 3, 400),
    "counts, 1,000 a unit": (lambda: menagerie.poisson(50, 1000, kind="increments"), 0.05, 100),
}
_PEER_PARTICLES = 8192  # About where it is quickest for each.


def peer_cost(case: menagerie.Written, values: np.ndarray, size: float | None, answer: object) -> float:
    """Its CPU seconds a unit times its squared error, which does not depend on the number of particles."""
    job = {"values": values[:, 0].tolist(), "size": size, "step": 1 / case.rate, "particles": _PEER_PARTICLES}
    command = [interpreter("particles"), "-m", "benchmarks.law_peers"]
    reply = json.loads(subprocess.run(command, input=json.dumps(job), text=True, capture_output=True, cwd=ROOT).stdout)
    means = np.multiply(reply["means"], np.exp(-1 / case.rate))  # On to the end of the unit, with no error.
    error = rms((means - np.ravel(answer.means)) / np.sqrt(np.ravel(answer.covariances)))
    return reply["seconds"] / len(means) * error**2


def our_run(
    case: menagerie.Written, times: np.ndarray, values: np.ndarray, answer: object, setting: str, seed: int
) -> tuple[float, float]:
    """CPU seconds a unit, and the error."""
    config = parse_config("[compute]\nthreads = 1\n" + case.text(f"seed = {seed}\n{setting}"))
    feed(Filter(config), times[: 3 * case.rate], {"y": values[: 3 * case.rate, 0]})
    began = time.process_time()
    estimates = feed(Filter(config), times, {"y": values[:, 0]})
    return (time.process_time() - began) / len(estimates), rms(score(estimates, answer).mean_errors)


def speed() -> None:
    heading("problem", "our budget", "error, in posterior sd", "ours", "`particles`")
    for name, (make, size, units) in PROBLEMS.items():
        case = make()
        times, values = case.data(units, 1)
        answer = case.answer(times, values)
        cost = peer_cost(case, values, size, answer)
        for budget, seeds in (("1e5", 4), ("", 4), ("5e6", 1)):  # One hard unit can sway a single run's error.
            runs = [
                our_run(case, times, values, answer, budget and f"budget = {budget}", seed) for seed in range(seeds)
            ]
            seconds, error = np.mean([run[0] for run in runs]), rms([run[1] for run in runs])
            theirs = f"{cost / error**2 * 1e3:,.0f} ms ({cost / error**2 / seconds:.1f}x)"
            row(name, budget or "default", f"{error:.4f}", f"{seconds * 1e3:.1f} ms", theirs)


def euler_cholera(steps: int, count: int, seed: int) -> float:
    """The log-likelihood by a bootstrap filter with so many Euler steps a month, as the model is usually run."""
    covariates, deaths = (
        references.table(ROOT.parent / "shared", name) for name in ("dacca_covariates.csv", "dacca.csv")
    )
    random, dt, total = np.random.default_rng(seed), 1 / 12 / steps, 0.0
    at = {
        name: np.interp(1891 + dt * np.arange(600 * steps), covariates["time"], row) for name, row in covariates.items()
    }
    seasons = np.array([at[f"seas_{index}"] for index in range(1, 7)]).T
    beta, omega = np.exp(seasons @ references.CONTACT - 0.00498 * at["trend"]), np.exp(seasons @ references.RESERVOIR)
    state = np.tile(references.SHARES[:, None] * at["pop"][0], count)
    for month, died in enumerate(deaths["deaths"]):
        (S, I, R1, R2, R3), D = state, 0.0  # noqa: E741
        for k in range(month * steps, (month + 1) * steps):
            pop, noise = at["pop"][k], 3.13 * dt**0.5 * random.standard_normal(count)
            new = S * (omega[k] * dt + (beta[k] * dt + noise) * I / pop)
            S, I, R1, R2, R3, D = (  # noqa: E741
                S + (at["dpopdt"][k] + 0.02 * (pop - S) + 57.3 * R3) * dt - new, I + new - 20.88 * I * dt,
                R1 + (20.8 * I - 57.32 * R1) * dt, R2 + (57.3 * R1 - 57.32 * R2) * dt,
                R3 + (57.3 * R2 - 57.32 * R3) * dt, D + 0.06 * I * dt,
            )  # fmt: skip
        weights = np.where(D > 0, np.exp(-0.5 * ((died - D) / (0.23 * D)) ** 2) / (0.23 * D * (2 * np.pi) ** 0.5), 0.0)
        total += np.log(weights.mean())
        chosen = (weights.cumsum() / weights.sum()).searchsorted((np.arange(count) + random.random()) / count)
        state = np.array([S, I, R1, R2, R3])[:, chosen.clip(0, count - 1)]
    return total


def cholera(seeds: int = 4) -> None:
    def ours(seed: int) -> float:
        text, columns = references.cholera(ROOT.parent / "shared", f"seed = {seed}")
        return Filter(parse_config(text)).feed(columns)[-1]["models"]["m"]["total_log_likelihood"]

    heading("filter", "log-likelihood", "its standard error", "CPU seconds a run")
    runs = {f"Euler, {n} steps a month": lambda seed, n=n: euler_cholera(n, 20_000, seed) for n in (10, 20, 80)}
    for name, run in (runs | {"ours, with no estimator table": ours}).items():
        began = time.process_time()
        found = [run(seed) for seed in range(seeds)]
        error, seconds = np.std(found, ddof=1) / seeds**0.5, (time.process_time() - began) / seeds
        row(name, f"{np.mean(found):.1f}", f"{error:.1f}", f"{seconds:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "cholera"], help="speed, cholera")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for part in parser.parse_args().parts:
        {"speed": speed, "cholera": cholera}[part]()
