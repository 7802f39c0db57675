"""Each leg of a coupled ensemble must have the law of a filter at its own level."""

import functools

import numpy as np
import pytest

from tests import ensembles
from tests.ensembles import LEGS, Rig, level_rate, paper_models, two_dimensional
from tests.zoo import ou, scalar
from zakai_stream.estimator.engines.particles.bank.ensembles import blocks


@pytest.mark.parametrize(("scheme", "guided"), [("paper", False), ("antithetic", False), ("antithetic", True)])
def test_marginals(scheme, guided):
    case = scalar("0.5 - 2 * x", "0.4 + 0.4 * tanh(x)**2", "x", 0.3, 1.0, 0.2, (-3, 3), 16, "increments", cells=11)
    rig = Rig(case.config().stream(), *case.data(3, 0), scheme, steps=2)
    coupled = blocks(rig.run(LEGS[scheme], 1, 32, 6000, key=1, guided=guided))
    singles = [
        blocks(Rig(rig.stream, rig.times, rig.values, scheme, steps).run(1, 0, 32, 6000, key=2))[0] for steps in (4, 2)
    ]

    def gaps(a, b):
        return abs(a.mean(axis=0) - b.mean(axis=0)) / np.sqrt((a.var(axis=0) + b.var(axis=0)) / len(a))

    for leg, single in zip(coupled, singles, strict=True):
        assert gaps(leg, single).max() < 4
    assert gaps(coupled[0], singles[1]).max() > 6, "the levels must differ enough for this test to tell them apart"


@pytest.mark.parametrize(
    "name", ["ornstein-uhlenbeck", "langevin", "geometric-brownian-motion", "non-linear-diffusion"]
)
def test_level_variance_falls_fast_enough_for_finite_cost(name):
    assert level_rate(paper_models()[name], "antithetic", units=4, depths=range(1, 6), ensembles=150)[0] > 1.7


def test_the_papers_coupling_does_not():
    assert (
        level_rate(paper_models()["non-linear-diffusion"], "paper", units=4, depths=range(1, 6), ensembles=150)[0] < 1.3
    )


def test_non_commuting_noise():
    assert level_rate(two_dimensional(), "antithetic", units=4, depths=range(1, 6), ensembles=150)[0] > 1.5


def test_twins_that_are_evened_out_at_every_step_give_a_quieter_correction(monkeypatch):
    case = ou(3, 0.5, 0.05, 256, "increments")
    rig = Rig(case.config().stream(), *case.data(1, 0), "antithetic", steps=16)

    def variance():
        fine, coarse = blocks(rig.run(3, 1, 64, 400, key=1, guided=True))
        return np.var(np.log(fine[:, 0] / coarse[:, 0]))

    usual = variance()
    monkeypatch.setattr(ensembles, "Job", functools.partial(ensembles.Job, calm=True))  # Once a unit.
    assert variance() > 2 * usual
