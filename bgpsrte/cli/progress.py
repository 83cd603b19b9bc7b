"""A progress bar for reading a capture."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def reading(source: Path | BinaryIO, *, shown: bool = True) -> Iterator[Callable[[int], None] | None]:
    """Gives the `progress` callback of the capture readers, or None unless stderr is a terminal.

    Lines written to `sys.stderr` meanwhile appear above the bar. Stdout is left alone.
    """
    if not (shown and sys.stderr.isatty()):
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    size = source.stat().st_size if isinstance(source, Path) and source.is_file() else None
    columns = "reading", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=size)
        yield lambda octets: bar.update(task, completed=octets)
