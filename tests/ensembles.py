"""Run bare ensembles through the bank, with no windows or tuning around them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from zakai_stream import load_config, parse_config
from zakai_stream.estimator.distributions import initial_law
from zakai_stream.estimator.engines.particles.bank.ensembles import NO_GUIDE, Group, Job, blocks
from zakai_stream.estimator.engines.particles.bank.local import LocalBank
from zakai_stream.estimator.engines.particles.guidance.guides import look_through
from zakai_stream.estimator.observations import weigh
from zakai_stream.kernels.model.records import LOG_GROWTH, MOMENTS
from zakai_stream.model.compiled import CompiledModel
from zakai_stream.simulation import Simulator
from zakai_stream.units import Unit

from .zoo import toml

CONFIGS = Path(__file__).parent.parent / "config"
LEGS = {"paper": 2, "antithetic": 3}
PAPER_MODELS = ("ornstein-uhlenbeck", "langevin", "geometric-brownian-motion", "non-linear-diffusion")


def paper_models():
    return {name: load_config(CONFIGS / "paper" / f"{name}.toml").stream() for name in PAPER_MODELS}


def two_dimensional():
    """Each component scales the other's noise, so the Levy area matters."""
    state = {"x": ("-x", "0.3 + 0.5 * sin(v)**2", 0.2), "v": ("-v", "0.5 + 0.5 * cos(2 * x)", 0.5)}
    return parse_config(toml(state, {"y": ("x", 1)}, "increments", "period = 0.0009765625")).stream()


@dataclass
class Rig:
    stream: object
    times: np.ndarray
    values: np.ndarray
    scheme: str
    steps: int

    def run(self, legs, depth, particles, ensembles, key, guided=False):
        """Each ensemble's results at the end, with the moments scaled to gamma."""
        definition = self.stream.models[0]
        model, stepper = CompiledModel(definition), CompiledModel(definition, euler=self.scheme == "paper")
        law, bank, logs = initial_law(model), LocalBank(2), 0.0
        drawn = law.draw(particles * ensembles, np.random.default_rng(key))
        bank.add(1, Group.start(1, np.tile([particles, legs, depth], (ensembles, 1)), drawn))
        rows = np.column_stack([self.times, np.full(len(self.times), self.stream.period), self.values])
        nodes, centre = np.linspace(0, 1, self.steps + 1), np.zeros(model.states + model.reports)
        for index in range(int(self.times[-1]) + 1):
            unit = Unit(index, float(index), index + 1.0, rows[self.times // 1 == index])
            data = weigh(unit, np.arange(2, rows.shape[1]), model, increments=self.stream.kind == "increments")
            guiding = look_through(model, data, nodes, law) if guided else None
            law, guide = (guiding.rough.end, guiding.guide) if guided else (law, NO_GUIDE)
            job = Job(stepper.shape, data, nodes, guide, centre, 1000 * key + index)
            results = bank.advance(job).results
            logs = logs + results[:, LOG_GROWTH] + data.gamma_offset
        results[:, MOMENTS:] *= np.exp(logs)[:, None]
        return results


def level_rate(stream, scheme, units, depths, ensembles, particles=128, steps=8):
    """The rate at which the variance of Psi(x) falls with the level, and those variances relative to gamma(1)^2."""
    rows, _ = Simulator(stream, stream.models[0], stream.period, 0.0, 1).draw(round(units / stream.period))
    rig, variances = Rig(stream, rows[:, 0], rows[:, 2:], scheme, steps), []
    for depth in depths:
        fine, coarse = blocks(rig.run(LEGS[scheme], depth, particles, ensembles, key=depth))
        variances.append(np.var(fine[:, 2] - coarse[:, 2]) / fine[:, 0].mean() ** 2)
    return -np.polyfit(list(depths), np.log2(variances), 1)[0], variances
