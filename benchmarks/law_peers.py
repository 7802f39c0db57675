"""`particles` on an Ornstein-Uhlenbeck state with other sensors. This runs in its own environment, for `laws.py`.

It takes the exact transition between readings, in a hand-written FeynmanKac on NumPy's fastest generator, and leaves
out the constants of each density. Jobs and answers are JSON lines.
"""

import json
import math
import sys
import time

import numpy as np
import particles


class Model(particles.FeynmanKac):
    def __init__(self, job: dict, seed: int) -> None:
        self.job, self.T, self.random = job, len(job["values"]), np.random.Generator(np.random.SFC64(seed))
        self.kept = math.exp(-job["step"])
        self.spread = math.sqrt((1 - self.kept**2) / 2)

    def M0(self, N: int) -> np.ndarray:
        return 0.5 * self.random.standard_normal(N)

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return self.kept * xp + self.spread * self.random.standard_normal(len(xp))

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        y, size = self.job["values"][t], self.job["size"]
        return -0.5 * (x + y * y * np.exp(-x)) if size is None else y * x - size * np.exp(x)


def run(job: dict, seed: int) -> list[float]:
    """The mean at the last reading of each unit."""
    np.random.seed(seed)
    algorithm, means = (
        particles.SMC(fk=Model(job, seed), N=job["particles"], resampling="systematic", collect="off"),
        [],
    )
    for step in range(len(job["values"])):
        next(algorithm)
        if (step + 1) % round(1 / job["step"]) == 0:
            means.append(float(algorithm.W @ algorithm.X))
    return means


if __name__ == "__main__":
    for job in map(json.loads, sys.stdin):
        run(job | {"values": job["values"][:200]}, 0)
        began = time.process_time()
        means = run(job, 1)
        print(json.dumps({"seconds": time.process_time() - began, "means": means}), flush=True)
