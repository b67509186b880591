"""Shows on standard error how far a study has come: a line for each trial, and on a terminal a bar below them."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


class TrialProgress:
    def __init__(self, bar: Progress, done: int) -> None:
        self._bar, self._done, self._total = bar, done, done
        self._task = bar.add_task("", total=done, completed=done)

    def expect(self, more: int) -> None:
        self._total += more
        self._bar.update(self._task, total=self._total)

    def advance(self, line: str) -> None:
        self._done += 1
        self._bar.advance(self._task)
        self.say(f"[{self._done}/{self._total}] {line}")

    def say(self, line: str) -> None:
        self._bar.console.print(line)


@contextmanager
def trial_progress(done: int = 0) -> Iterator[TrialProgress]:
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    columns = (TextColumn("Trials"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=1) as bar:
        yield TrialProgress(bar, done)
