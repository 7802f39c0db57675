"""The Gaussian engine: beside particles and filterpy's unscented filter; and against the tests' exact answers."""

import argparse
import json
import subprocess
import time

import numpy as np

from tests import menagerie, zoo
from tests.nonlinear import PROBLEMS
from tests.zoo import rms
from zakai_stream import Filter, parse_config

from .commits import ask
from .speed import ROOT, interpreter
from .tables import heading, row

GAUSSIAN = 'engine = "gaussian"'


def run(config, columns):
    """The seconds; and the means, sds and standard errors, by unit and component."""
    began = time.process_time()
    with Filter(config) as running:
        reports = [item["models"]["m"]["filter"].values() for item in running.feed(columns) + running.finish()]
    seconds = time.process_time() - began
    return seconds, *(
        np.array([[entry[key] for entry in found] for found in reports], float) for key in ("mean", "sd", "se")
    )


def beside_peers(units: int, budget: float, rounds: int = 7) -> None:
    heading(
        "model",
        "ours, in sd",
        "at worst",
        "unscented",
        "particles' own error",
        "µs a reading",
        "unscented",
        "particles",
    )
    command, pipe = [interpreter("kalman"), "-m", "benchmarks.unscented"], subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True) as peer:
        for name, problem in PROBLEMS.items():
            columns, config = problem.data(units, 1), parse_config(problem.text(GAUSSIAN))
            question = json.dumps([name, np.column_stack([columns[key] for key in "yz" if key in columns]).tolist()])
            _, means, sds, errors = run(parse_config(problem.text(f"budget = {budget}")), columns)
            ours, theirs = run(config, columns)[1], json.loads(ask(peer, question))[1]
            seconds = np.array([[run(config, columns)[0], json.loads(ask(peer, question))[0]] for _ in range(rounds)])
            cost, usual = np.median(seconds[:, 0]), run(parse_config(problem.text("")), columns)[0]
            distances = (
                rms((ours - means) / sds),
                abs((ours - means) / sds).max(),
                rms((theirs - means) / sds),
                rms(errors / sds),
            )
            ratios = f"{np.median(seconds[:, 1] / seconds[:, 0]):.1f}x", f"{usual / cost:.0f}x"
            row(name, *(f"{distance:.3f}" for distance in distances), f"{cost / len(columns['t']) * 1e6:.0f}", *ratios)


def against_exact_answers(units: int) -> None:
    heading("case", "error, in sd", "at worst", "log-likelihood, a reading", "ok")
    for name, make in {**zoo.CASES, **menagerie.CASES}.items():
        case = make()
        times, values = case.data(units if case.rate < 1000 else units // 10, 1)
        estimates, answer = case.run(times, values, GAUSSIAN), case.answer(times, values)
        if estimates[0]["models"]["m"]["engine"] == "gaussian":
            errors = zoo.settled_errors(estimates, answer, 360 * name.startswith("angle"))
            drift = (estimates[-1]["models"]["m"]["total_log_likelihood"] - answer.likelihoods[-1]) / len(times)
            ok = np.mean([item["models"]["m"]["status"] == "ok" for item in estimates])
            row(name, f"{rms(errors):.3f}", f"{abs(errors).max():.3f}", f"{drift:.4f}", f"{ok:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["peers", "exact"], default="peers")
    parser.add_argument("--units", type=int, default=200)
    parser.add_argument("--budget", type=float, default=1e7, help="of the particles that the others are compared with")
    arguments = parser.parse_args()
    beside_peers(arguments.units, arguments.budget) if arguments.part == "peers" else against_exact_answers(
        arguments.units
    )
