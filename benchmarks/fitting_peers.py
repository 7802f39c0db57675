"""Two fits as a modeller would write them by hand. This runs in statsmodels' environment, for `fitting.py`.

It takes the model's name, a CSV file and the starting values, and prints the best of three times, and the maximum.
"""

import sys
import time

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize
from statsmodels.tsa.statespace.mlemodel import MLEModel


def battery(table: np.ndarray, start: np.ndarray) -> float:
    """An extended Kalman filter, with the twins for a slope run side by side in NumPy's arrays."""
    readings = list(zip(table["y"].tolist(), table["current"].tolist(), strict=True))

    def loss_and_slope(point: np.ndarray) -> tuple[float, np.ndarray]:
        capacity, r0, r1, tau, noise = np.exp(point + 1e-6 * np.eye(6, 5, -1)).T
        decay, (a, b, aa, ab, bb, loss) = np.exp(-1 / tau), np.outer([0.8, 0, 0.05**2, 0, 0.005**2, 0], np.ones(6))
        stirring, squared, gain, variance = 3e-4**2 * tau * (1 - decay**2) / 2, decay**2, r1 * (1 - decay), noise**2
        for y, current in readings:
            slope = 3.2 + a * (-14 + a * (22.8 - 10.4 * a))
            gap = y - 3 - a * (3.2 + a * (-7 + a * (7.6 - 2.6 * a))) + b + r0 * current
            ay, by = slope * aa - ab, slope * ab - bb
            spread = slope * ay - by + variance
            ka, kb, loss = ay / spread, by / spread, loss + np.log(spread) + gap * gap / spread
            a, b = a + ka * gap - current / capacity, decay * (b + kb * gap) + gain * current
            aa, ab, bb = aa - ka * ay + 2e-4**2, decay * (ab - ka * by), squared * (bb - kb * by) + stirring
        return loss[0] / 2, (loss[1:] - loss[0]) / 2e-6

    return -minimize(loss_and_slope, np.log(start), jac=True, method="L-BFGS-B").fun - len(readings) / 2 * np.log(
        2 * np.pi
    )


class Building(MLEModel):
    def __init__(self, table: np.ndarray) -> None:
        super().__init__(table["T_int"], k_states=2, k_posdef=2)
        inputs = np.array([table["T_ext"], table["P_hea"]])
        self.inputs = np.vstack([inputs, np.diff(inputs, append=inputs[:, -1:]) * 48])
        self["design"], self["selection"] = [[0, 1]], np.eye(2)
        self.initialize_known(np.array([26.594539, 26.7]), 0.01 * np.eye(2))

    def update(self, params: np.ndarray, **keys: object) -> None:
        ro, ri, cw, ci, s, r = np.exp(params)
        rates = np.zeros((6, 6), dtype=params.dtype)
        rates[0, :3], rates[1, [0, 1, 3]] = (
            np.array([-1 / ro - 1 / ri, 1 / ri, 1 / ro]) / cw,
            np.array([1 / ri, -1 / ri, 1]) / ci,
        )
        rates[2, 4] = rates[3, 5] = 1
        forward = expm(rates / 48)[:2]
        joint = expm(np.block([[-rates[:2, :2], np.diag([s * s, 0])], [np.zeros((2, 2)), rates[:2, :2].T]]) / 48)
        self["transition"], self["state_intercept"] = forward[:, :2], forward[:, 2:] @ self.inputs
        self["state_cov"], self["obs_cov", 0, 0] = forward[:, :2] @ joint[:2, 2:], r * r


def building(table: np.ndarray, start: np.ndarray) -> float:
    return Building(table).fit(np.log(start), disp=False, maxiter=500).llf


spent, fit = [], {"battery": battery, "building": building}[sys.argv[1]]
for _ in range(3):
    began = time.perf_counter()
    top = fit(np.genfromtxt(sys.argv[2], delimiter=",", names=True), np.array(sys.argv[3:], dtype=float))
    spent.append(time.perf_counter() - began)
print(min(spent), top)
