"""Errors and coverage against exact filters, the alarm's rate, and how fast the level variance falls."""

import argparse
import re

import numpy as np
from scipy import stats

from tests import menagerie
from tests.ensembles import CONFIGS, level_rate, paper_models, two_dimensional
from tests.zoo import CASES, Score, ou, rms, score
from zakai_stream import Filter, load_config

from .tables import heading, row

USUAL = ("dull", "sharp", "three-dimensional", "multiplicative", "double well", "sparse double well", "squared sensor")
UNUSUAL = (
    "student", "lognormal", "gamma", "poisson", "negative binomial", "binomial", "volatility", "angle, student",
    "jumps", "walls", "accumulator", "regime in the drift", "regime in the diffusion",
)  # fmt: skip
NOWCAST = ("multiplicative", "sparse double well", "squared sensor", "cubic sensor", "student", "poisson", "jumps")
CHEAP = [name for name in menagerie.CASES if not re.search("sharp|dense|walls|diffusion", name)]


def cells(found: Score, part: slice = slice(None)) -> str:
    pairs = ((found.mean_errors, found.mean_covered), (found.likelihood_errors, found.likelihood_covered))
    return " | ".join(f"{rms(errors[part]):.4f} | {covered[part].mean():.1%}" for errors, covered in pairs)


def long_run() -> None:
    case = ou(1, 0.5, 1, 1024, "increments", sd=0)
    times, values = case.data(3000, 1)
    answer, report = case.answer(times, values), '[models.m.report]\nhigh = "x > 0.5"'
    chance = stats.norm.sf(0.5, np.ravel(answer.means), np.sqrt(np.ravel(answer.covariances)))
    heading("method", "units", "mean", "covered", "log-likelihood", "covered", "P(x > 0.5)", "covered")
    for name, method in (("default", ""), ("particle", 'method = "particle"')):
        estimates = case.run(times, values, f"window = 8\nbudget = 2e6\nseed = 1\n{method}", extra=report)
        found, high = score(estimates, answer), [estimate["models"]["m"]["filter"]["high"] for estimate in estimates]
        errors = np.array([entry["mean"] for entry in high]) - chance
        covered = abs(errors) < [2 * entry["se"] for entry in high]
        for label, part in (("all 3,000", slice(None)), ("the last 500", slice(-500, None))):
            row(name, label, cells(found, part), f"{rms(errors[part]):.4f}", f"{covered[part].mean():.1%}")


def zoo(cases: dict, units: int) -> None:
    heading("model", "mean", "covered", "log-likelihood", "covered", "ok", "particle-steps a unit")
    for name, make in cases.items():
        case = make()
        times, values = case.data(units, 2026)
        estimates = case.run(times, values)
        found = score(estimates, case.answer(times, values), 360 * name.startswith("angle"))
        steps = np.mean([estimate["models"]["m"]["diagnostics"]["particle_steps"] for estimate in estimates])
        print(f"| {name} | {cells(found)} | {found.ok:.1%} | {steps / 1e6:.1f} million |", flush=True)


def alarms(cases: dict, names: tuple[str, ...], estimator: str, units: int = 10_000) -> None:
    heading("model", "1 in 10", "1 in 100", "1 in 1,000")
    for name in names:
        case = cases[name]()
        estimates = case.run(*case.data(units, 2026), estimator)
        surprise = np.array([estimate["models"]["m"]["surprise"] for estimate in estimates], float)
        print(f"| {name} | " + " | ".join(f"{np.mean(surprise > level):.2%}" for level in (1, 2, 3)) + " |", flush=True)


def nowcast(units: int = 60) -> None:
    """Each reading comes just before a multiple of the period, which the exact filter takes as its unit."""
    heading("model", "the nowcast's mean, in sd", "at worst")
    for name in NOWCAST:
        case = (CASES | menagerie.CASES)[name]()
        times, values = case.data(units, 2026)
        times, found = times + (1 - 1e-6) / case.rate, []
        answer = case.exact.filter(times, values[:, 0], 1 / case.rate)
        with Filter(case.config()) as running:
            for time, value in zip(times, values[:, 0], strict=True):
                running.feed({"t": time, "y": value})
                found.append(running.now()["models"]["m"]["filter"]["x"]["mean"])
        errors = (found - np.array(answer.means)[:, 0]) / np.sqrt(np.array(answer.covariances)[:, 0, 0])
        row(name, f"{rms(errors):.3f}", f"{abs(errors).max():.2f}")


def rates() -> None:
    streams = {**paper_models(), "double well": load_config(CONFIGS / "double-well.toml").stream()}
    heading("model", "rate, paper", "rate, antithetic", "variance at level 9, paper", "antithetic")
    for name, stream in {**streams, "two-dimensional, non-commuting": two_dimensional()}.items():
        steps = 32 if name == "double well" else 8
        depths = range(1, 10 - steps.bit_length() + 1)
        (slow, large), (fast, small) = (
            level_rate(stream, scheme, 10, depths, 1000, steps=steps) for scheme in ("paper", "antithetic")
        )
        print(f"| {name} | {slow:.2f} | {fast:.2f} | {large[-1]:.1e} | {small[-1]:.1e} |", flush=True)


def law_rates() -> None:
    heading("model", "rate", "variance at level 9")
    for name in (name for name in UNUSUAL if "angle" not in name):  # Its drift is constant, so every level is exact.
        rate, variances = level_rate(
            menagerie.CASES[name]().config(stream="period = 0.125").stream(), "antithetic", 4, range(1, 7), 1000
        )
        print(f"| {name} | {rate:.2f} | {variances[-1]:.1e} |", flush=True)


if __name__ == "__main__":
    parts = {
        "long": long_run,
        "zoo": lambda: zoo(CASES, 500),
        "alarms": lambda: alarms(CASES, USUAL, "budget = 3e5\nwindow = 2"),
        "nowcast": nowcast,
        "rates": rates,
        "laws": lambda: zoo(menagerie.CASES, 150),
        "law-coverage": lambda: zoo({name: menagerie.CASES[name] for name in CHEAP}, 1500),
        "law-alarms": lambda: alarms(menagerie.CASES, UNUSUAL, "budget = 2e4\nwindow = 1"),
        "law-rates": law_rates,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    for part in parser.parse_args().parts:
        parts[part]()
