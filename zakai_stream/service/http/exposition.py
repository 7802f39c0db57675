"""Prometheus's text format. Its own client makes an object of every sample, which is too slow for a large fleet."""

import math
from collections.abc import Iterable, Mapping, Sequence

from prometheus_client.utils import floatToGoString

_COMMON = {value: f"{value}.0\n" for value in range(1000)}


def escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


def heading(name: str, text: str) -> str:
    return f"# HELP {name} {text}\n# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}\n"


def _number(value: float) -> str:
    return f"{float(value)!r}\n" if math.isfinite(value) else f"{floatToGoString(value)}\n"  # type: ignore[no-untyped-call]


def _labels(labels: Mapping[str, str]) -> list[str]:
    return [f'{key}="{escaped(value)}"' for key, value in sorted(labels.items())]


def sample(name: str, labels: Mapping[str, str], value: float) -> str:
    return f"{name}{{{','.join(_labels(labels))}}} {_number(value)}" if labels else f"{name} {_number(value)}"


def samples(name: str, labels: Mapping[str, str], devices: Sequence[str], values: Iterable[float | None]) -> str:
    """One for each of the `escaped` devices that has a value."""
    before = "".join(f"{label}," for label in _labels({key: labels[key] for key in labels if key < "device"}))
    after = "".join(f",{label}" for label in _labels({key: labels[key] for key in labels if key > "device"}))
    head, tail, common = f'{name}{{{before}device="', f'"{after}}} ', _COMMON.get
    pairs = zip(devices, values, strict=True)
    return "".join([f"{head}{at}{tail}{common(value) or _number(value)}" for at, value in pairs if value is not None])  # type: ignore[call-overload]
