"""Rolling unbiased estimates of the solution to Zakai's equation. Only the names here are public."""

from typing import TYPE_CHECKING, Any

from .config import Config, load_config, parse_config
from .errors import ConfigError, InputError, ZakaiError

if TYPE_CHECKING:
    from .filter import Filter

__all__ = ["Config", "ConfigError", "Filter", "InputError", "ZakaiError", "load_config", "parse_config"]


def __getattr__(name: str) -> Any:
    if name == "Filter":  # Importing Numba takes a while, and commands such as `publish` do without it.
        from .filter import Filter

        return Filter
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
