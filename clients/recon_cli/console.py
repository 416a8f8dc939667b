"""What the commands print. Results go to stdout; progress, warnings and errors to stderr."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_stderr = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: str, *, one_line: bool = False) -> str:
    """Text from files and services must not be able to steer the terminal."""
    kept = "" if one_line else "\n"
    return "".join(each if each.isprintable() or each in kept else repr(each)[1:-1] for each in text)


def say(text: str) -> None:
    _stderr.print(printable(text))


def say_warnings(warnings: Mapping[str, str]) -> None:
    for code, message in warnings.items():
        say(f"warning ({code}): {message}")


def warnings_of(status: Mapping[str, Any]) -> dict[str, str]:
    return {warning["code"]: warning["message"] for warning in status["warnings"]}


def log_to_stderr(level: int) -> None:
    logging.basicConfig(stream=sys.stderr, level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("recon_service").setLevel(level)


@contextmanager
def progress_bars(total: int | None, *labels: str) -> Iterator[Callable[..., None]]:
    """Yields a function that takes one count for each label."""
    columns = TextColumn("{task.description:>13}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=_stderr, refresh_per_second=5, redirect_stdout=False) as progress:
        tasks = [progress.add_task(label, total=total) for label in labels]

        def show(*counts: int) -> None:
            for task, count in zip(tasks, counts, strict=True):
                progress.update(task, completed=count)

        yield show
