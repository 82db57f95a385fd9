"""The progress bar, shown on a terminal or in a notebook."""

from rich import progress
from rich.console import Console


def remark_on_terminal(text: str) -> None:
    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        console.print(text, markup=False, highlight=False)


def progress_bar() -> progress.Progress:
    console = Console(stderr=True)
    return progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        speed_estimate_period=600,
        disable=not (console.is_terminal or console.is_jupyter),
    )
