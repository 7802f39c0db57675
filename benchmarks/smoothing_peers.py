"""Backward sampling by MCMC after a bootstrap filter in `particles`, on counts, with the exact transition.

This runs in that library's own environment, for `smoothing.py`. It reads the counts as JSON, and answers with the
smoothed means, and the CPU seconds of the filter and of the whole.
"""

import json
import sys
import time

import numpy as np
from particles import SMC, distributions, state_space_models

SIZE = 4096


class Counts(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=0.5)

    def PX(self, t, xp):
        return distributions.Normal(np.exp(-0.25) * xp, np.sqrt((1 - np.exp(-0.5)) / 2))

    def PY(self, t, xp, x):
        return distributions.Poisson(3 * np.exp(x))


if __name__ == "__main__":
    values = json.load(sys.stdin)
    SMC(fk=state_space_models.Bootstrap(ssm=Counts(), data=values[:9]), N=SIZE).run()
    began = time.process_time()
    (run := SMC(fk=state_space_models.Bootstrap(ssm=Counts(), data=values), N=SIZE, store_history=True)).run()
    filtered = time.process_time() - began
    means = np.mean(run.hist.backward_sampling_mcmc(SIZE), axis=1)
    print(json.dumps([means.tolist(), filtered, time.process_time() - began]))
