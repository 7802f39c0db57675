"""A progress bar on standard error, when that is a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(title: str, *, wanted: bool = True) -> Iterator[Callable[[str, float | None], None]]:
    """Gives a function that takes a remark and the fraction done, or None if that is unknown."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda remark, fraction: None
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
