"""Snapshot format 6.

A snapshot is one byte, the format's number, and then a msgpack map; nothing in it can run code. A map that has the key
0.5, which no name or index can be, is a record of the kind that this key gives:

    array   type ("<f8" or "<i8"), shape, and data in C order
    tuple   items
    group   table, states and storage: ensembles, a row of the table each: 0, particles, legs, depth, identity.
            Storage has each one's legs in turn; a leg is a row for each component and one of log-weights, and each row
            is padded to a multiple of 16
    others  as in `RECORDS`

Bytes outside an array hold records end to end, oldest first and little-endian: in `landmarks` a CRC-32, and in
`receipts` a packet identifier of two bytes and a CRC-32.

The top map has `kind`, `cumulative`, `unit` and `channels`, as the stream was configured; the records `messages`,
`sequencer` and `stream`; `unstarted`, the models that have yet to see a unit under their present settings; and
`models`. That has, by name, each model's `identity`, the `groups` of its bank by number, and its `state`: a record
`rolling` or `exact`, or `posterior` if it is unstarted.

The stored names below are the format, and may not change without a new number and a migration. The classes and their
attributes may: write `stored=attribute` where the two differ.
"""

from ..config import EstimatorSettings
from ..estimator.distributions import Cloud, Gaussian
from ..estimator.engines.exact.engine import ExactState, ExactWindow
from ..estimator.engines.particles.carriers import Carriers
from ..estimator.engines.particles.corrections import Window
from ..estimator.engines.particles.schemes.levels import Design
from ..estimator.engines.particles.state import State
from ..estimator.engines.particles.tuning.budget import Budget
from ..estimator.engines.particles.tuning.evidence import Evidence
from ..estimator.engines.particles.tuning.grid import Grid
from ..estimator.engines.particles.tuning.levels import LevelDecay
from ..estimator.engines.particles.tuning.tuner import Tuning
from ..estimator.grid import GridRule
from ..estimator.result import Posterior
from ..estimator.smoothing.marks import Mark, SmoothingState
from ..ingest.payloads.messages import MessageState
from ..ingest.sequencing.clock import Stretch, Suspects
from ..ingest.sequencing.sequencer import SequencerState
from ..ingest.sequencing.totals import Totals
from ..monitor.comparison import Comparison
from ..monitor.incidents import IncidentState
from ..stream import StreamState

VERSION = 6
TAG = 0.5
RECORDS: dict[str, tuple[type, str]] = {
    # Reading the feed.
    "messages": (MessageState, "counts seen stamped receipts heard calendar reached"),
    "sequencer": (
        SequencerState,
        "frontier held held_count next_index last_occupied landmarks suspects totals counts clock_steps inputs "
        "readings values",
    ),
    "suspects": (Suspects, "stretches spacing"),
    "stretch": (Stretch, "rows first last stamps"),
    "totals": (Totals, "last resets broken"),
    # The stream.
    "stream": (StreamState, "tick next_index window comparison incidents smoothing"),
    "comparison": (Comparison, "spans leader lost"),
    "incidents": (IncidentState, "watches standings open calm last"),  # `kernels.monitor.symptoms` lays a watch out.
    "smoothing": (SmoothingState, "functions next_index marks law own since moments"),
    "mark": (Mark, "key place time inputs settled values ancestors"),
    # Laws and grids.
    "gaussian": (Gaussian, "mean covariance tilt walls regimes"),
    "cloud": (Cloud, "states"),
    "rule": (GridRule, "steps sharpness halvings align_up_to graded"),
    "posterior": (Posterior, "law time usual_variance total_log_likelihood"),
    # An exact filter.
    "exact": (ExactState, "law time rule window length usual_variance total_log_likelihood windows"),
    "exact window": (ExactWindow, "start age log_likelihood log_gamma"),
    # A particle filter.
    "rolling": (
        State,
        "tuning law moments centre time lag usual_variance carriers windows ancestors groups total_log_likelihood "
        "inputs wild_runs",
    ),
    "carriers": (Carriers, "number particles log_masses"),
    "window": (
        Window,
        "number start design with_carriers carrier_logs scales age gamma_offset likelihood_offset log_mass died",
    ),
    "design": (Design, "shapes coefficients replicate replicates ordered"),
    # Its tuning.
    "tuning": (Tuning, "settings window length grid budget decay evidence"),
    "settings": (EstimatorSettings, "method scheme window budget seed base_level max_level particles replicates exact"),
    "grid": (Grid, "rule natural reviewed max_level carrier_depth steps pending wait"),
    "budget": (Budget, "particles fewest_particles correction_share doubt"),
    "decay": (LevelDecay, "exponent sums"),
    "evidence": (Evidence, "units errors coarseness starved_units odd_unit squares freedom shifts"),
}


def attributes(kind: str) -> dict[str, str]:
    """A record's attributes, by stored name."""
    return {field.partition("=")[0]: field.rpartition("=")[2] for field in RECORDS[kind][1].split()}
