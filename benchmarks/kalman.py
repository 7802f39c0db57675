"""Kalman filters in other libraries. This runs in their own environment, for `unit.py`.

It reads a line of JSON, a discrete model and its readings, and answers with each peer's log-likelihood. Each further
line names a peer, and is answered with the CPU seconds of a run.
"""

import json
import sys
import time

import numpy as np
from filterpy.kalman import KalmanFilter
from statsmodels.tsa.statespace import kalman_filter

forward, offset, noise, sensor, sensor_noise, mean, covariance, readings = map(np.array, json.loads(input()))


def with_filterpy(*, scoring: bool) -> float:
    """The timed loop leaves out the likelihood, which filterpy works out slowly, and only when asked."""
    running, total = KalmanFilter(len(mean), len(sensor)), 0.0
    running.x, running.P, running.F, running.Q = mean.copy(), covariance.copy(), forward, noise
    running.H, running.R, running.B = sensor, sensor_noise, np.eye(len(mean))
    drive = offset if offset.any() else None
    for reading in readings:
        running.update(reading)
        total += running.log_likelihood if scoring else 0.0
        running.predict(drive)
    return total


def with_statsmodels(*, scoring: bool) -> float:
    running = kalman_filter.KalmanFilter(
        len(sensor), len(mean), design=sensor, obs_cov=sensor_noise, transition=forward, state_intercept=offset,
        selection=np.eye(len(mean)), state_cov=noise,
    )  # fmt: skip
    running.bind(readings)
    running.initialize_known(mean, covariance)
    return float(running.filter().llf_obs.sum())


print(with_filterpy(scoring=True), with_statsmodels(scoring=True), flush=True)
for peer in map({"filterpy": with_filterpy, "statsmodels": with_statsmodels}.get, map(str.strip, sys.stdin)):
    began = time.process_time()
    peer(scoring=False)
    print(time.process_time() - began, flush=True)
