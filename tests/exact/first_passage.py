"""The time until a scalar diffusion, with any regimes, first passes a level: the forward equation on a fine grid."""

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import splu


def crossed_by(
    drifts, diffusion, low, level, mean, sd, horizon, rates=((0.0,),), regimes=(1.0,), cells=1500, steps=3000
):
    """Times, and the chance by each. `drifts` has a function for each regime; the state starts normal."""
    edges = np.linspace(low, level, cells + 1)
    width, blocks = edges[1] - edges[0], []
    for (
        drift
    ) in drifts:  # The flux through each inner edge; none through the lowest; and to a density of 0 at the level.
        flow, spread = drift(edges[1:-1]) / (2 * width), diffusion**2 / (2 * width**2)
        up, down = spread + flow, spread - flow
        blocks.append(sparse.diags([up, -np.append(up, 2 * spread) - np.append(0, down), down], [-1, 0, 1]))
    switching = np.array(rates) - np.diag(np.sum(rates, axis=1))
    forward = (sparse.block_diag(blocks) + sparse.kron(switching.T, sparse.eye(cells))).tocsc()
    mass, times, chances = (
        np.kron(regimes, np.diff(stats.norm.cdf(edges, mean, sd))),
        [0.0],
        [stats.norm.sf(level, mean, sd)],
    )
    for step in horizon / steps * np.array([1e-4, 9e-4, 9e-3, 9e-2, 0.9]):  # Backward Euler, a decade at a time.
        solve = splu(sparse.eye(len(mass), format="csc") - step * forward).solve
        for _ in range(steps):
            mass = solve(mass)
            times.append(times[-1] + step)
            chances.append(1 - mass.sum())
    return np.array(times), np.array(chances)
