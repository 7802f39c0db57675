"""Take a few plain particle filters through a stretch of data, for its likelihood."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ....kernels.model.records import LOG_GROWTH, WEIGHT_VARIANCE
from ....model.compiled import CompiledModel
from ...distributions import Cloud, Gaussian, Law
from ...engine import Effort, Passage
from ...observations import Observations
from .bank.ensembles import NO_GUIDE, Group, Job, blocks
from .bank.local import LocalBank
from .guidance.guides import look_through
from .guidance.proposals import choose_guide, starting_law

_ENSEMBLES = 4


def advance(model: CompiledModel, law: Law, data: Observations, effort: Effort) -> Passage | None:
    random, each = effort.random, max(effort.draws // _ENSEMBLES // 16, 1) * 16
    guiding = look_through(model, data, effort.nodes, Gaussian(law.mean, law.covariance))
    law, centre = starting_law(law, guiding), np.zeros(model.states + model.reports)
    job = Job(model.shape, data, effort.nodes, NO_GUIDE, centre, int(random.integers(2**62)))
    choose_guide(model.holding(data.last_inputs), job, guiding, law, lambda: random)
    bank = LocalBank(effort.threads)
    bank.add(1, Group.start(1, np.tile([each, 1, 0], (_ENSEMBLES, 1)), law.draw(each * _ENSEMBLES, random)))
    output = bank.advance(replace(job, draws=(1, each)))
    logs = output.results[:, LOG_GROWTH] + np.log(blocks(output.results)[0][:, 0])
    if not math.isfinite(gained := float(logsumexp(logs) - math.log(len(logs)))):
        return None
    shares = enumerate(np.rint(np.exp(logs - gained) * each).astype(int))
    states = np.hstack([output.draws[:, at, np.resize(random.permutation(each), share)] for at, share in shares])
    variance = float(output.results[:, WEIGHT_VARIANCE].mean()) / (each * _ENSEMBLES)
    return Passage(Cloud(states), gained + data.likelihood_offset, variance)
