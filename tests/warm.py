"""Compile one half of the kernels. `scripts/test` runs both at once, so that its workers do not each compile all."""

import sys

import numpy as np

from zakai_stream.estimator.approximation import approximate
from zakai_stream.estimator.distributions import initial_law
from zakai_stream.estimator.observations import weigh
from zakai_stream.model.compiled import CompiledModel
from zakai_stream.pipeline import warm_up
from zakai_stream.units import Unit

from . import conftest  # noqa: F401  It chooses the cache.
from .menagerie import student
from .zoo import CASES

if sys.argv[1] == "particles":
    warm_up(CASES["double well"]().config().stream())
    warm_up(student(0.3, 10).config().stream())
else:
    stream = student(0.3, 10).config().stream()
    model, unit = CompiledModel(stream.models[0]), Unit(0, 0.0, 1.0, np.array([[0.5, 0.0, 0.0]]))
    data = weigh(unit, stream.columns_of(model.model), model, increments=False)
    approximate(model, data, np.array([0.0, 0.5, 1.0]), initial_law(model), traced=True)
    warm_up(CASES["sharp"]().config("exact = true").stream())
    warm_up(student(0.3, 10).config('engine = "gaussian"').stream())
