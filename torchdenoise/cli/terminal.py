"""What a command tells its user: progress bars, warnings, tables and its result."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress, TaskID
from rich.table import Table
from rich.text import Text

from torchdenoise.cli.process import release_freed_memory
from torchdenoise.errors import DataWarning
from torchdenoise.progress import listening


@dataclass(frozen=True)
class Finished:
    """What a command wrote, and where it has one, its noise over raw: the number that a sweep minimises."""

    out: Path | None = None
    figure_of_merit: float | None = None


@contextmanager
def reporting() -> Iterator[None]:
    console, tasks, said = Console(stderr=True), dict[str, TaskID](), set()
    bars = Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=sys.stdout.isatty()
    )

    def advance(task: str, done: int, total: int) -> None:
        release_freed_memory()
        if task not in tasks:
            tasks[task] = bars.add_task(task)
        bars.update(tasks[task], completed=done, total=total)
        if done >= total:
            bars.remove_task(tasks.pop(task))

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            code = f" [{message.code}]" if isinstance(message, DataWarning) else ""
            print(f"warning: {message}{code}", file=sys.stderr)

    # Rich 13 prints an empty line when its bars stop, even if they are disabled.
    with warnings.catch_warnings(), bars if console.is_terminal else nullcontext(), listening(advance):
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        yield


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Cells are plain text, whatever they hold, and are never cut short."""
    print(title)
    if rows:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
        for heading in header:
            table.add_column(Text(heading))
        for row in rows:
            table.add_row(*map(Text, row))
        Console(width=10_000).print(table, soft_wrap=True)
