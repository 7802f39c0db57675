"""The paper's figure, cost against the MSE of gamma_50(x), with our default scheme on the same axes.

The data is Brownian motion, as in the paper. The truth comes from the tests' grid solver.
"""

import argparse
import itertools
import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from tests.ensembles import PAPER_MODELS, paper_models
from tests.exact.grid import Grid
from zakai_stream.config import EstimatorSettings
from zakai_stream.display.progress import progress_bar
from zakai_stream.estimator.engines.particles.schemes.paper import Paper
from zakai_stream.pipeline import Pipeline
from zakai_stream.simulation import Simulator

UNITS, RATE = 50, 1024
METHODS = ("multilevel", "single-term", "coupled-sum", "antithetic")


def data(name: str) -> np.ndarray:
    stream = paper_models()[name]
    return Simulator(stream, stream.models[0], 1 / RATE, 0.0, seed=1).draw(UNITS * RATE, brownian=True)[0]


def truth(name: str) -> np.ndarray:
    """gamma_50(x) and gamma_50(1)."""
    same = lambda x: x  # noqa: E731
    drift, diffusion, value, span = {
        "ornstein-uhlenbeck": (lambda x: -x, lambda x: 0.5, same, (-2.5, 2.5)),
        "langevin": (lambda x: -5.5 * x / (10 + x * x), lambda x: 0.5, same, (-3.5, 3.5)),
        "geometric-brownian-motion": (lambda u: 0.03 + 0 * u, lambda u: 0.2, np.exp, (-9, 3)),  # In log x.
        "non-linear-diffusion": (lambda x: -x, lambda x: (1 + x * x) ** -0.5, same, (-3, 3)),
    }[name]
    rows, found = data(name), []
    for cells in (301, 601):
        answer = Grid(drift, diffusion, value, 1.0, 0.0, 0.0, span, cells).filter(
            rows[:, 0], rows[:, 2], 1.0, 1 / RATE, value
        )
        found.append(math.exp(answer.log_gamma()) * np.array([answer.means[-1][0], 1]))
    return (4 * found[1] - found[0]) / 3  # Central differences are of second order.


def plan(name: str, method: str, level: int) -> tuple[EstimatorSettings, float]:
    """Sizes for an error of 2^(-level / 2) by the paper's rules, and their expected particle-steps a unit."""
    model = paper_models()[name].models[0]
    constant = model.constant_diffusion
    particles, replicates = (100 if constant else 200), 4 * 2**level
    if method == "multilevel":
        particles, replicates = math.ceil(200 * 2**level * (level if constant else 2 ** (level / 4))), 1
    if method == "antithetic":
        cost = plan(name, "coupled-sum", level)[1]
        return EstimatorSettings(window=0, max_level=level, budget=cost), cost
    settings = EstimatorSettings(method, "paper", 0, 1, 0, 0, level, particles, replicates)
    return settings, replicates * Paper(settings, model).level_law(level, 1.0).cost(particles)


def estimates(job: tuple[str, str, int, int]) -> tuple[np.ndarray, float]:
    """gamma_50(x) for each seed, and the cost of a run. Ours is counted; the paper's leaves the idle carriers out."""
    name, method, level, runs = job
    (settings, cost), rows, stream, found, steps = plan(name, method, level), data(name), paper_models()[name], [], 0
    for seed in range(runs):
        messages = Pipeline(replace(stream, estimator=replace(settings, seed=seed))).feed(rows)
        reports = [next(iter(message["models"].values())) for message in messages]
        last, x = reports[-1], reports[-1]["filter"]["x"]
        assert len(reports) == UNITS and last["window_start"] == 0, job
        found.append(last["gamma_sign"] * math.exp(last["log_gamma"]) * x.get("gamma_ratio", x["mean"]))
        steps += sum(report["diagnostics"]["particle_steps"] for report in reports)
    return np.array(found), steps / runs if method == "antithetic" else cost * UNITS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="16 runs at levels 1, 3, 5 and 7, not 100 at each of 1 to 7"
    )
    parser.add_argument("--output", default="docs/images/cost-against-mse.png")
    parser.add_argument("--processes", type=int)
    arguments = parser.parse_args()
    levels, runs = ((1, 3, 5, 7), 16) if arguments.quick else (range(1, 8), 100)
    jobs, results = [(*job, runs) for job in itertools.product(PAPER_MODELS, METHODS, levels)], {}
    with ProcessPoolExecutor(arguments.processes) as pool, progress_bar("paper") as update:
        truths = pool.map(truth, PAPER_MODELS)
        for job, result in zip(jobs, pool.map(estimates, jobs), strict=True):
            results[job[:3]] = result
            update(f"{job[0]}, {job[1]}", len(results) / len(jobs))
    figure = Figure(figsize=(9, 7), layout="constrained")
    print(
        "| model | "
        + " | ".join(f"slope, {method}" for method in METHODS)
        + " | MSE ratio | variance ratio | cost ratio |"
    )
    print("| --- " * 8 + "|")
    for name, (exact, mass), axes in zip(PAPER_MODELS, truths, figure.subplots(2, 2).flat, strict=True):
        cells, errors = [], {}
        for method in METHODS:
            costs = [results[name, method, level][1] for level in levels]
            errors[method] = [np.mean((results[name, method, level][0] - exact) ** 2) / mass**2 for level in levels]
            cells.append(f"{np.polyfit(np.log(errors[method]), np.log(costs), 1)[0]:.2f}")
            axes.loglog(errors[method], costs, "o-", ms=4, label="our default" if method == "antithetic" else method)
        (theirs, their_cost), (ours, our_cost) = (results[name, method, 7] for method in METHODS[2:])
        ratios = (errors["coupled-sum"][-1] / errors["antithetic"][-1], theirs.var() / ours.var())
        print(
            f"| {name} | " + " | ".join(cells) + f" | {ratios[0]:.0f} | {ratios[1]:.0f} | {their_cost / our_cost:.2f} |"
        )
        axes.set(title=name, xlabel="MSE of gamma(x), over gamma(1) squared", ylabel="particle-steps")
        axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(arguments.output, dpi=100)


if __name__ == "__main__":
    main()
