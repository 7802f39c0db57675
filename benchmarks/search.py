"""Look for models on which the default filter is wrong and says `ok`: those with a long memory, then drawn ones."""

import argparse
import logging
import os
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from tests.drawn import drawn
from tests.long_memory import PROBLEMS, Problem, Verdict

from .tables import heading, row

WRONG = 0.2  # A root mean square error, in posterior sd.


def tried(problem: Problem) -> tuple[Verdict, float]:
    """With the CPU seconds."""
    logging.disable(logging.WARNING)
    problem.model += "\n[compute]\nthreads = 1"
    began = time.process_time()
    estimates, seconds = problem.run(), time.process_time() - began
    return problem.judge(estimates), seconds


def named(name: str, seed: int) -> tuple[str, Verdict, float]:
    return name, *tried(PROBLEMS[name](seed))


def at_random(seed: int) -> tuple[str, Verdict, float]:
    kind, problem = drawn(seed)
    return f"{seed}, {kind}", *tried(problem)


def show(name: str, found: Verdict, seconds: float) -> Verdict:
    cost = f"{found.steps / 1e6:.1f}", f"{1e3 * seconds / len(found.ok):.0f}"
    row(name, f"{found.error:.3f}", f"{found.covered:.0%}", f"{found.ok.mean():.0%}", *cost)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["named", "drawn"], help="named, drawn")
    parser.add_argument("--seed", type=int, default=0, help="of the readings, or of the first model that is drawn")
    parser.add_argument("--count", type=int, default=300, help="of models to draw")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    heading("model", "error of `ok` units, in sd", "covered", "ok", "million particle-steps a unit", "ms a unit")
    with ProcessPoolExecutor(arguments.processes) as pool:
        if "named" in arguments.parts:
            for result in pool.map(named, PROBLEMS, [arguments.seed] * len(PROBLEMS)):
                show(*result)
        if "drawn" in arguments.parts:
            found = [
                show(*result) for result in pool.map(at_random, range(arguments.seed, arguments.seed + arguments.count))
            ]
            errors, shares, covered = np.transpose([(item.error, item.ok.mean(), item.covered) for item in found])
            print(f"{np.sum(errors > WRONG)} of {len(found)} are over {WRONG} sd out; the worst is {errors.max():.3f}.")
            print(f"{shares.mean():.1%} of units are ok, and {covered.mean():.1%} of those are covered.")
