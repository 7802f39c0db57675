"""What every engine offers. `driver.ModelFilter` runs any of them, and so do smoothing and fitting.

A unit is one `step`, and then either `accept`, or `reject` and `restart`. `tick` counts the stream's units.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol

from ..arrays import Floats
from ..compute import Compute
from ..config import Stream
from ..model.compiled import CompiledModel, shared_model
from ..model.definition import Model
from .course import NO_GRID, Course, Passage, advance_roughly
from .distributions import Gaussian, Law
from .observations import Observations
from .randomness import Randomness
from .result import Step
from .smoothing.marks import Method, SmoothingState
from .time_scales import TimeScales
from .windows import Window


class EngineState(Protocol):
    """All that an engine carries from unit to unit. Its records are in its `Engine.records`."""

    def origin(self) -> tuple[Law, float]:
        """A law that any engine can start from, and the time that it holds at."""


class Rejected(NamedTuple):
    """The last unit, as the search for a lost state is to go through it again."""

    data: Observations
    nodes: Floats
    start: Gaussian
    variances: Floats | None  # Of the posterior, had the data been believed.


class Effort(NamedTuple):
    """For `Engine.likelihood`. An engine takes what it needs."""

    draws: int = 0
    variance: float | None = None  # About what so many will leave in the log. With None, the step's bias is left in.
    threads: int = 1


class Estimate(NamedTuple):
    """Of a likelihood, as `sign * exp(log)`. `se` is its standard error over its size, and so about that of `log`."""

    log: float
    sign: int
    se: float


IMPOSSIBLE = Estimate(-math.inf, 0, math.inf)


class Engine(ABC):
    title: ClassVar[str]  # For people to read.
    records: ClassVar[dict[str, tuple[type, str]]]  # How its state is stored: see `stored.format`.
    unmeasured: ClassVar[float]  # The `se`, in sds, of a mean that is read off its `posterior`. NaN if it is unknown.
    gridded: ClassVar[bool] = False  # Whether its `likelihood` needs a course that has a grid.
    reference: ClassVar[str | None] = None  # If it approximates: the engine that it is to be checked against.

    def __init__(self, stream: Stream, model: Model, compute: Compute) -> None:
        self.stream, self.model = stream, shared_model(model)  # The driver has `model` hold the latest inputs.
        self.random = Randomness(stream.estimator.seed, stream.name, model.name)
        self.advice: dict[str, str] = {}  # What it has found wrong with its settings, by kind, until it is taken out.

    @abstractmethod
    def start(self, law: Law, data: Observations, window: int, scales: TimeScales) -> None:
        """Get ready for a first unit, at whose start `law` holds."""

    @abstractmethod
    def step(self, data: Observations, tick: int, windows: list[Window]) -> Step | None:
        """Filter a unit. The `windows`, oldest first, have it in their `age` already.

        None if it has changed its settings, and is to be given the unit again in a new window.
        """

    @abstractmethod
    def accept(self, step: Step, closing: Window | None) -> bool:
        """Go on from the posterior. True if every window is to close, and not just the one that has run its length."""

    @abstractmethod
    def reject(self, *, contradicted: bool) -> Rejected:
        """The data has `contradicted` the model; or else the engine has failed, and what follows is in doubt."""

    @abstractmethod
    def restart(self, law: Law, time: float, data: Observations) -> None:
        """Forget the posterior, and go on from `law`. The units to come will be like `data`."""

    @property
    @abstractmethod
    def law(self) -> Law:
        """What the next unit starts from."""

    @property
    @abstractmethod
    def law_time(self) -> float:
        """That `law` holds at. It may be short of the last unit's end."""

    @property
    @abstractmethod
    def posterior(self) -> Law:
        """At the end of the last unit, in enough detail for quantiles and forecasts."""

    @abstractmethod
    def predict(self, model: CompiledModel, law: Law, start: float, end: float, key: int) -> Law | None:
        """Without data, and with the inputs held. None if that cannot be done. `key` is for any random numbers."""

    def cross_gap(self, law: Law, time: float, data: Observations, key: int) -> Law | None:
        """As `predict`, to the start of a unit. The law may be any engine's, and this one may not have started."""
        return self.predict(self.model.holding(data.earlier_inputs), law, time, data.start, key)

    def skip_to(self, data: Observations, key: int, otherwise: Law) -> None:
        """Take its own posterior across a gap, and `restart` from there; or if that fails, from `otherwise`."""
        self.restart(self.cross_gap(self.law, self.law_time, data, key) or otherwise, data.start, data)

    @classmethod
    @abstractmethod
    def likelihood(cls, model: CompiledModel, course: Course, effort: Effort, seed: int) -> Estimate:
        """Of whole recordings. Nothing restarts, however little the data fits."""

    @classmethod
    def advance(cls, model: CompiledModel, law: Law, data: Observations, nodes: Floats) -> Passage | None:
        """The nearest that it has to a `course.Advance`."""
        return advance_roughly(model, law, data, nodes)

    def preview(self, law: Law, data: Observations) -> Passage | None:
        """Filter any stretch of data, and change nothing. It may not have started."""
        return self.advance(self.model, law, data, NO_GRID)

    @abstractmethod
    def smoothing(self, past: SmoothingState, *, keeping: bool) -> Method:
        """How a `Smoother` is to follow it from `past`. With `keeping`, every past time is wanted at the end."""

    @abstractmethod
    def save(self) -> EngineState: ...

    @abstractmethod
    def resume(self, state: Any) -> bool:
        """In place of `start`, carry on from what this kind of engine saved. False if its settings were too unlike."""

    @abstractmethod
    def describe(self) -> list[str]:
        """What it has chosen to do, for `check`. The first line is a summary."""

    def release(self, window: Window) -> None:  # noqa: B027  Most engines keep nothing for a window.
        """A window has closed."""

    def close(self) -> None:  # noqa: B027  Most engines hold nothing but memory.
        """Let go of what it holds on other machines."""

    @classmethod
    def slow_kernels(cls, stream: Stream, model: Model) -> list[str]:
        """Those of its kernels that take long to compile, the slowest first, as `kernels.runtime.ahead` names them."""
        return []

    @classmethod
    def spans_cluster(cls, stream: Stream) -> bool:
        """Whether one filter is so much work that a cluster's workers should share it."""
        return False

    @classmethod
    def too_heavy(cls, stream: Stream) -> str | None:
        """Why `check` should not try a few units, if it should not."""
        return None
