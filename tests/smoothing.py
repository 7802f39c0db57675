"""Models for the smoother, and its errors against an exact pass."""

import numpy as np

from zakai_stream.replaying import replayed

from .exact.smoothers import on_a_grid
from .menagerie import OU, angle, poisson, read, regime_in_drift

WELL = OU.replace('"-x"', '"4 * x * (1 - x**2)"')
CASES = {
    "linear": lambda: read(0.5, 4, OU),
    "double well": lambda: read(0.7, 4, WELL, drift=lambda x, r: 4 * x * (1 - x**2), span=(-2.5, 2.5)),
    "counts": lambda: poisson(3, 4),
    "regimes": lambda: regime_in_drift(0.5, 4, cells=200),
    "angle": lambda: angle(30, 4),
}


def replay(config, times, values, hindsight=True):
    rows = np.column_stack([times, np.zeros(len(times)), values])
    return list(replayed(config, config.stream(), [rows], "data", hindsight=hindsight))


def table(entries):
    """The means and the sds, by unit and function."""
    return (np.array([[item[key] for item in entry.values()] for entry in entries], float) for key in ("mean", "sd"))


def errors(case, units, lag, seed=1):
    """Of the first mean in exact sd, and of its sd in proportion: at the lag, in hindsight, and unsmoothed."""
    times, values = case.data(units, seed)
    reports = [item["models"]["m"] for item in replay(case.config("", f"smooth = [{lag}]"), times, values)]
    ends, late, found = np.arange(1.0, units + 1), int(np.ceil(lag)), []
    lagged, whole = (
        on_a_grid(case.exact, times, values, *span) for span in ((ends[late:] - lag, ends[late:]), (ends, np.inf))
    )
    for entries, (mean, sd) in (
        ([item["smoothed"][0]["filter"] for item in reports[late:]], lagged),
        ([item["hindsight"] for item in reports], whole),
        ([item["filter"] for item in reports], whole),
    ):
        ours, spread = table(entries)
        gaps = (ours - mean + 180) % 360 - 180
        found.append([float(np.sqrt(np.mean(part[:, 0] ** 2))) for part in (gaps / sd, spread / sd - 1)])
    return found
