"""Published log-likelihoods of real recordings."""

import numpy as np
import pytest

from tests import references
from zakai_stream import Filter, parse_config
from zakai_stream.fitting.fit import maximise
from zakai_stream.fitting.likelihood import Likelihood
from zakai_stream.fitting.parameters import free_parameters
from zakai_stream.ingest.sequencing.sequencer import Sequencer


@pytest.mark.parametrize(
    ("problem", "published", "tolerance"),
    [
        (references.nile, -641.5856, 0.001),
        (references.building, 331.0576, 0.001),
        (references.exchange_rate, -918.654, 0.2),
        (references.federal_funds, -508.6359, 0.2),
    ],
)
def test_the_log_likelihood(shared, problem, published, tolerance):
    text, columns = problem(shared)
    running = Filter(parse_config(text))
    last = (running.feed(columns) + running.finish())[-1]
    assert last["models"]["m"]["total_log_likelihood"] == pytest.approx(published, abs=tolerance)


def test_choleras_log_likelihood_is_that_of_a_fine_step(shared):
    """One run varies by 0.6. At the usual 20 Euler steps a month it is -3748.6."""
    text, columns = references.cholera(shared)
    last = Filter(parse_config(text)).feed(columns)[-1]
    assert last["models"]["m"]["total_log_likelihood"] == pytest.approx(-3746, abs=1.5)


def likelihood_of(text, columns):
    stream = parse_config(text).stream()
    sequencer, rows = Sequencer(stream), [columns["t"], 0 * columns["t"], *(columns[name] for name in stream.channels)]
    model, free = free_parameters(stream.models[0], [], [])
    return Likelihood(stream, model, [*sequencer.feed(np.column_stack(rows)), *sequencer.finish()], 1), free


def test_the_building_with_its_inputs_held(shared):
    assert likelihood_of(*references.building(shared, between="hold"))[0].gaussian({}) == pytest.approx(
        115.29, abs=0.01
    )


@pytest.mark.parametrize(
    ("problem", "best", "top"),
    [
        (references.building, references.BUILDING, 331.0576),
        (references.federal_funds, references.FEDERAL_FUNDS, -508.6359),
    ],
)
def test_fit_from_a_factor_of_two_away(shared, problem, best, top):
    start = {name: value * factor for (name, value), factor in zip(best.items(), [0.5, 2] * 3, strict=False)}
    fit = maximise(*likelihood_of(*problem(shared, values=start)), lambda stage, done: None)
    assert fit.log_likelihood == pytest.approx(top, abs=0.01) and fit.values == pytest.approx(best, rel=0.03)
