"""The laws that a reading can have: what each allows, and how it is drawn.

A law's log density is split in two. The part that depends on the state is in `kernels.model.potentials`, and the
rest is `log_constant` here. `kernels.gaussian.sites` has its Gaussian stand-in and its distribution function.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, gammaln

from ..arrays import Floats
from ..kernels.model import records

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_NEARLY_WHOLE = 1e-6  # A count may have been through `scale`.


@dataclass(frozen=True)
class Law:
    """In its functions `y` is a reading, `dt` its span (1 for a sample), and `k` the value of its `key`."""

    name: str
    number: int  # As the kernels know it.
    draw: Callable[[np.random.Generator, Floats, Floats, Floats, float, float], Any]  # z is standard normal.
    log_constant: Callable[[Floats, Floats, float], Any]  # Of y, dt and k.
    information: Callable[[Floats, float], Any]  # Fisher's on the linked mean, for unit noise. Of that and k.
    link: str = "identity"  # The scale on which the mean is taken to be Gaussian: or `log`, or `logit`.
    key: str | None = None  # Of its one constant.
    limit: float = math.inf  # Past this the constant changes nothing, and would only cost digits.
    noisy: bool = False  # It has a `noise`.
    wraps: bool = False
    increments: bool = False  # It has a meaning for them.
    counts: bool = False
    needs: str = ""  # What a reading must be, if not any number.

    def allows(self, y: Floats, k: float) -> np.ndarray:
        if not self.counts:
            return y > (0.0 if self.needs else -math.inf)
        most = k if self.link == "logit" else math.inf
        return np.asarray((abs(y - np.rint(y)) <= _NEARLY_WHOLE) & (y > -0.5) & (y < most + 0.5))


def _student_constant(y: Floats, dt: Floats, k: float) -> Floats:
    return np.full(len(y), math.lgamma((k + 1) / 2) - math.lgamma(k / 2) - 0.5 * math.log(k * math.pi))


_COUNT = "a whole number, 0 or more"
_ALL = (
    Law(
        "normal",
        records.NORMAL,
        lambda random, z, mean, noise, k, dt: mean * dt + noise * math.sqrt(dt) * z,
        lambda y, dt, k: -_LOG_ROOT_TWO_PI - 0.5 * np.log(dt),
        lambda linked, k: 1.0,
        noisy=True,
        wraps=True,
        increments=True,
    ),
    Law(
        "student",
        records.STUDENT,
        lambda random, z, mean, noise, k, dt: mean + noise * random.standard_t(k, len(mean)),
        _student_constant,
        lambda linked, k: (k + 1) / (k + 3),
        key="dof",
        limit=1e7,
        noisy=True,
        wraps=True,
    ),
    Law(
        "lognormal",
        records.LOGNORMAL,
        lambda random, z, mean, noise, k, dt: mean * np.exp(noise * z - noise**2 / 2),
        lambda y, dt, k: -_LOG_ROOT_TWO_PI - np.log(y),
        lambda linked, k: 1.0,
        link="log",
        noisy=True,
        needs="above 0",
    ),
    Law(
        "gamma",
        records.GAMMA,
        lambda random, z, mean, noise, k, dt: random.gamma(k, mean / k),
        lambda y, dt, k: k * math.log(k) - math.lgamma(k) + (k - 1) * np.log(y),
        lambda linked, k: k,
        link="log",
        key="shape",
        needs="above 0",
    ),
    Law(
        "poisson",
        records.POISSON,
        lambda random, z, mean, noise, k, dt: random.poisson(mean * dt),
        lambda y, dt, k: y * np.log(dt) - gammaln(y + 1),
        lambda linked, k: np.exp(linked),
        link="log",
        increments=True,
        counts=True,
        needs=_COUNT,
    ),
    Law(
        "negative-binomial",
        records.NEGATIVE_BINOMIAL,
        lambda random, z, mean, noise, k, dt: random.negative_binomial(k, k / (k + mean)),
        lambda y, dt, k: gammaln(y + k) - math.lgamma(k) - gammaln(y + 1) + k * math.log(k),
        lambda linked, k: k * expit(linked - math.log(k)),
        link="log",
        key="dispersion",
        limit=1e9,
        counts=True,
        needs=_COUNT,
    ),
    Law(
        "binomial",
        records.BINOMIAL,
        lambda random, z, mean, noise, k, dt: random.binomial(round(k), mean / k),
        lambda y, dt, k: math.lgamma(k + 1) - gammaln(y + 1) - gammaln(k - y + 1) - k * math.log(k),
        lambda linked, k: k * expit(linked) * expit(-linked),
        link="logit",
        key="trials",
        counts=True,
        needs="a whole number from 0 to `trials`",
    ),
)
LAWS = {law.name: law for law in _ALL}
