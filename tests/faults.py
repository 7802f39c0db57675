"""Feeds for the monitor: data from a model, and what can go wrong with it."""

import numpy as np
from scipy import stats
from scipy.signal import lfilter

from zakai_stream import Filter, parse_config
from zakai_stream.simulation import Simulator

from .zoo import normal, toml

RATE, THETA, SIGMA, NOISE = 5, 0.2, 0.3, 0.2  # The state's own sd is 0.47.


def plant(channels=("y",), stream="", theta=THETA, noise=NOISE):
    state = {f"x{at}": (f"-{theta} * x{at}", SIGMA, normal(0, 0.47)) for at in range(len(channels))}
    observe = {name: (f"x{at}", noise) for at, name in enumerate(channels)}
    return toml(state, observe, stream=stream, estimator="exact = true")


def readings(units, seed, channels=1, theta=THETA):
    """The times; and by channel the state and the noise, whose sum is read."""
    random, kept = np.random.default_rng(seed), np.exp(-theta / RATE)
    kicks = SIGMA * np.sqrt((1 - kept**2) / (2 * theta) if theta else 1 / RATE)
    states = lfilter([kicks], [1, -kept], random.standard_normal((channels, units * RATE)))
    return np.arange(units * RATE) / RATE, states, NOISE * random.standard_normal(states.shape)


def roughly(units, seed):
    """Times and readings with heavy tails, twice the noise, rounding and a wave, none of which `plant` has."""
    times, (state,), _ = readings(units, seed)
    return times, np.round(state + np.sin(times / 40) + 0.4 * stats.t(3).rvs(len(times), random_state=seed + 1), 1)


def run(text, times, **channels):
    with Filter(parse_config(text)) as running:
        batches = (
            {key: part[at : at + 2**16] for key, part in {"t": times, **channels}.items()}
            for at in range(0, len(times), 2**16)
        )
        return [item for batch in batches for item in running.feed(batch)] + running.finish()


def events(estimates, name="incident"):
    """Each with the end of its unit."""
    return [(item["end"], event) for item in estimates for event in item.get("events", ()) if event["event"] == name]


def from_the_model(text, units, rate, seed):
    """Estimates on data that `simulate` draws."""
    stream = parse_config(text).stream()
    rows, _ = Simulator(stream, stream.models[0], 1 / rate, 0.0, seed).draw(units * rate)
    return run(text, rows[:, 0], y=rows[:, 2])
