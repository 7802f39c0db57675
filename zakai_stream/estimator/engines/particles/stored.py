"""The particle engine's part of the snapshot format. `stored.format` has the rules.

A `group` has ensembles, a row of its table each: 0, particles, legs, depth, identity. Its storage has each one's legs
in turn; a leg is a row for each component and one of log-weights, and each row is padded to a multiple of 16.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Integers
from ....config import EstimatorSettings
from ...distributions import POOL, Cloud, Law
from .anchors.bank import KalmanBank
from .anchors.kalman import KalmanAnchor
from .bank.ensembles import Group
from .carriers import Carriers, resampled
from .corrections import Corrections
from .memory import Memory
from .schemes.levels import Design
from .state import State
from .tuning.budget import Budget
from .tuning.evidence import Evidence
from .tuning.grid import Grid
from .tuning.levels import LevelDecay
from .tuning.tuner import Tuning


class SavedGroup(NamedTuple):
    table: Integers
    states: int
    storage: Floats


class Saved(NamedTuple):
    state: State
    groups: dict[int, SavedGroup]  # By number.

    def origin(self) -> tuple[Law, float]:
        state, law = self.state, self.state.law
        if state.carriers is not None:  # They hold many more states than `law` does.
            carriers = Group.restore(*self.groups[state.carriers.number])
            law = Cloud(resampled(carriers, POOL, state.ancestors, np.random.default_rng(state.groups))[:-1])
        return law, state.law_time


RECORDS: dict[str, tuple[type, str]] = {
    "particles": (Saved, "state groups"),
    "group": (SavedGroup, "table states storage"),
    "rolling": (State, "tuning law moments centre time lag carriers ancestors groups inputs memory anchor renewing"),
    "memory": (Memory, "echoes span doubt anchor_doubt bias halvings age pulls last_errors"),
    "kalman": (KalmanAnchor, "exact"),
    "kalman bank": (KalmanBank, "slow means covariances logs extrapolated halvings"),
    "carriers": (Carriers, "number particles log_masses"),
    "corrections": (
        Corrections,
        "number design with_carriers carrier_logs scales gamma_offset likelihood_offset log_mass died "
        "error earlier_error borrowed",
    ),
    "design": (Design, "shapes coefficients replicate replicates ordered"),
    "tuning": (Tuning, "settings window length grid budget decay evidence"),
    "settings": (
        EstimatorSettings,
        "method scheme window budget seed base_level max_level particles replicates exact engine",
    ),
    "grid": (Grid, "rule natural reviewed max_level carrier_depth steps pending wait"),
    "budget": (Budget, "particles fewest_particles correction_share doubt"),
    "decay": (LevelDecay, "exponent sums"),
    "evidence": (Evidence, "units errors coarseness starved_units odd_unit squares freedom shifts lasting_bias"),
}
