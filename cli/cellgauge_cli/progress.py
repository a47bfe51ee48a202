"""Showing that long work is going on: live on a terminal, and as plain lines anywhere else."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from cellgauge_cli.options import note

_LABEL = TextColumn("{task.description}", markup=False)


@contextmanager
def stages() -> Iterator[Callable[[str], None]]:
    """A spinner for work in stages. Yields a function to call with the name of the running stage."""
    console = Console(stderr=True)
    columns = (SpinnerColumn(finished_text="-"), _LABEL, TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:

        def show(stage: str) -> None:
            if progress.tasks and progress.tasks[-1].description == stage:
                return
            for task in progress.task_ids:
                progress.update(task, completed=1)
            progress.add_task(stage, total=1)
            if not console.is_terminal:
                note(f"{stage}...")

        yield show


@contextmanager
def bar(label: str) -> Iterator[Callable[[float], None]]:
    """A progress bar. Yields a function to call with the fraction of the work that is done."""
    console = Console(stderr=True)
    with Progress(
        _LABEL, BarColumn(), TimeRemainingColumn(), console=console, disable=not console.is_terminal
    ) as shown:
        task = shown.add_task(label, total=1)

        def show(done: float) -> None:
            if not console.is_terminal and int(4 * done) > int(4 * shown.tasks[0].completed):
                note(f"{label}: {done:.0%}")
            shown.update(task, completed=done)

        yield show
