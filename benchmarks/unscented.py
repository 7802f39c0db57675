"""filterpy's unscented filter on `tests.nonlinear`. It runs in an environment of its own, and answers JSON lines."""

import json
import sys
import time

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from tests.nonlinear import PROBLEMS


def run(problem, readings):
    """The means at the end of each unit. The noise of a step is that of the model, made straight at its start."""
    size, step = len(problem.mean), problem.period / problem.substeps

    def move(x, dt, now):
        for _ in range(problem.substeps):
            a = problem.drift(x, now)
            b = problem.drift(x + step / 2 * a, now)
            c = problem.drift(x + step / 2 * b, now)
            x = x + step / 6 * (a + 2 * b + 2 * c + problem.drift(x + step * c, now))
        return x

    points = MerweScaledSigmaPoints(size, alpha=1.0, beta=0.0 if size < 4 else 2.0, kappa=max(3.0 - size, 0.0))
    peer = UnscentedKalmanFilter(size, readings.shape[1], problem.period, problem.sense, move, points)
    peer.x, peer.P = np.array(problem.mean, float), np.diag(np.square(problem.sd))
    slopes = np.array(
        [problem.drift(peer.x + axis, 0) - problem.drift(peer.x - axis, 0) for axis in 1e-4 * np.eye(size)]
    )
    carried = [np.eye(size) + slopes.T / 2e-4 * problem.period * share for share in (0, 0.5, 0.5, 0.5, 0.5, 1)]
    peer.Q = np.mean([part * np.square(problem.diffusion) @ part.T for part in carried], axis=0) * problem.period
    means, each = [], round(problem.unit / problem.period)
    for at, reading in enumerate(readings):
        now = at * problem.period
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # Drawn again, so that they have the step's noise in them.
        peer.update(reading, np.diag(np.square(problem.noise) if problem.noise else problem.sense(peer.x, now)), t=now)
        peer.predict(now=now)
        if (at + 1) % each == 0:
            means.append(peer.x.tolist())
    return means


if __name__ == "__main__":
    for name, readings in map(json.loads, sys.stdin):
        began = time.process_time()
        means = run(PROBLEMS[name], np.array(readings))
        print(json.dumps([time.process_time() - began, means]), flush=True)
