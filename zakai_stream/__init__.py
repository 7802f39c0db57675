"""Rolling unbiased estimates of the solution to Zakai's equation. Only the names here are public."""

import importlib
from typing import TYPE_CHECKING, Any

from .config import Config, load_config, parse_config
from .errors import ConfigError, InputError, ZakaiError

if TYPE_CHECKING:
    from .api import fit, likelihood, replay, simulate
    from .filter import Filter

__all__ = [
    "Config",
    "ConfigError",
    "Filter",
    "InputError",
    "ZakaiError",
    "fit",
    "likelihood",
    "load_config",
    "parse_config",
    "replay",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name in __all__:  # Importing Numba takes a while, and commands such as `publish` do without it.
        return getattr(importlib.import_module(".filter" if name == "Filter" else ".api", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
