"""The progress bar of the commands that take a while."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from flowround.sender_cli.output import console


@contextmanager
def progress_bar(description: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Gives a function that takes the count done, or a new `total` or `description`.

    The bar is drawn only on a terminal, and seldom enough to leave the processor to the work.
    """
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    screen, count = console(stderr=True), TaskProgressColumn("{task.completed:,}/{task.total:,}")
    columns = ("{task.description}", BarColumn(), count, TimeElapsedColumn())
    hidden = not screen.is_terminal
    bar = Progress(*columns, console=screen, refresh_per_second=2, transient=True, disable=hidden)
    task = bar.add_task(description, total=total)
    with bar:
        yield lambda done=None, **changes: bar.update(task, completed=done, **changes)
