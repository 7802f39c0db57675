import contextlib
import gc
import itertools
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from . import processes
from .processes import Broker, Daemon

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
processes.FORKING = True
gc.set_threshold(50_000)  # As the commands have it.
ROOT = Path(__file__).parent.parent
os.environ.setdefault("ZAKAI_STREAM_CACHE", str(ROOT / ".pytest_cache" / "kernels"))


@pytest.fixture
def shared():
    """Other people's recordings, and configurations that must load unchanged. They are kept beside the project."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real recordings are absent")
    return folder


@pytest.fixture
def brokers(tmp_path):
    """Starts brokers with further settings, and ends them afterwards."""
    if Broker.program is None:
        pytest.skip("Mosquitto is not installed")
    numbers = itertools.count()
    with contextlib.ExitStack() as stack:
        yield lambda settings="": stack.enter_context(
            Broker(tmp_path / f"broker-{next(numbers)}", f"allow_anonymous true\n{settings}")
        )


@pytest.fixture
def broker(brokers):
    return brokers()


@pytest.fixture
def daemons(tmp_path, broker):
    """Makes daemons on the broker, and ends them afterwards."""
    made = []

    def make(text, mqtt="", name="daemon", **options):
        made.append(Daemon(tmp_path / name, options.pop("url", broker.url), text, mqtt, **options))
        return made[-1]

    yield make
    for daemon in made:
        daemon.kill()
