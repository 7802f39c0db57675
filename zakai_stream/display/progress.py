"""Progress on standard error: a bar on a terminal, and anywhere else a line now and then."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

log = logging.getLogger(__name__)
_QUIET_SECONDS = 5.0


def _in_lines(title: str) -> Callable[[str, float | None], None]:
    last = time.monotonic()

    def update(remark: str, fraction: float | None) -> None:
        nonlocal last
        if time.monotonic() > last + _QUIET_SECONDS:
            last = time.monotonic()
            log.info("%s: %s%s", title, remark, "" if fraction is None else f", {fraction:.0%}")

    return update


@contextlib.contextmanager
def progress_bar(
    title: str, *, wanted: bool = True, logged: bool = False
) -> Iterator[Callable[[str, float | None], None]]:
    """Gives a function that takes a remark and the fraction done, or None if that is unknown."""
    if not (wanted and sys.stderr.isatty()):
        yield _in_lines(title) if logged else lambda remark, fraction: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)

        def update(remark: str, fraction: float | None) -> None:
            bar.update(
                task, description=f"{title}: {remark}", total=None if fraction is None else 1, completed=fraction or 0
            )

        yield update
