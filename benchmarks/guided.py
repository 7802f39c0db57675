"""The guided step on one core, beside an earlier commit and beside guided filters in `particles` and JAX.

Each component is Ornstein-Uhlenbeck, and is read with sharp noise at every step.
"""

import argparse
import json
import os
import subprocess

import numpy as np

from .commits import in_turns
from .guided_peers import NOISE, RATE, simulate
from .speed import ROOT, interpreter
from .tables import heading, row

PARTICLES = 2**15
SERVE = """
import json, sys, time, numpy as np
from zakai_stream import Filter, parse_config
for text, rate, values in map(json.loads, sys.stdin):
    running, columns = Filter(parse_config(text)), dict(enumerate(np.transpose(values)))
    feed = lambda part: running.feed({"t": np.arange(len(values))[part] / rate}
                                     | {f"y{at}": column[part] for at, column in columns.items()})
    feed(slice(rate + 1))
    began = time.process_time()
    done = [item["models"]["m"]["diagnostics"] for item in feed(slice(rate + 1, None))]
    assert all(item["guided"] and item["base_steps"] <= rate + 1 for item in done), done[0]
    print((time.process_time() - began) / sum(item["particle_steps"] for item in done) * 1e9, flush=True)
"""


def configuration(size: int, coupled: bool) -> str:
    text = "[compute]\nthreads = 1\n[models.m]\n"
    pull = f" + 0.01 * ({' + '.join(f'x{at}' for at in range(size))})" * coupled
    for at in range(size):
        text += f'state.x{at} = {{ drift = "-x{at}{pull}", diffusion = 1, initial = {{ mean = 0, sd = 0.7 }} }}\n'
        text += f'observe.y{at} = {{ mean = "x{at}", noise = {NOISE} }}\n'
    text += '[streams.s]\nmodels = ["m"]\ntopic = "in"\nkind = "samples"\n[streams.s.estimator]\nmethod = "particle"\n'
    return text + f"base_level = {RATE.bit_length() - 1}\nbudget = {PARTICLES * RATE}\n"


def peer(name: str, size: int) -> float:
    command = [interpreter(name), "-m", "benchmarks.guided_peers", name, str(size)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=ROOT).stdout)


def main(commit: str, peers: list[str], rounds: int = 5) -> None:
    heading("ns a particle-step", "ours", commit, *peers)
    for size, units, coupled in ((1, 100, False), (4, 20, False), (16, 6, False), (16, 6, True)):
        question = [configuration(size, coupled), RATE, simulate(size, units * RATE + 1).tolist()]
        old, new = map(np.median, in_turns(commit, SERVE, [question] * rounds))
        others = [old, *(peer(name, size) for name in peers if not coupled)]
        row(
            f"{size} components" + ", all coupled" * coupled,
            f"{new:.2f}",
            *(f"{cost:.1f} ({cost / new:.1f}x)" for cost in others),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--peers", nargs="*", default=["particles", "jax"])
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    main(**vars(parser.parse_args()))
