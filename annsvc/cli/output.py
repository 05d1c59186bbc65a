"""Results go to standard output, as tables or JSON; progress and remarks go to standard error.

All of it may quote a stranger's file, so it is printed from here, with its escape sequences made inert.
"""

import dataclasses
import json
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from annsvc.api import Job, Result
from annsvc.runtime import progress, threads
from annsvc.runtime.notices import inert
from annsvc.types import IndexInfo

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def _console(*, stderr: bool = False) -> Console:
    # Users' text stays text: no markup. A pipe has no width to fit.
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 1000
    return console


def echo(text: str = "", *, nl: bool = True, err: bool = False) -> None:
    """In place of `click.echo`. JSON keeps its meaning."""
    click.echo(inert(text), nl=nl, err=err)


def remark(text: str) -> None:
    echo(text, err=True)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value.tolist()


def print_json(value: Any) -> None:
    """Print any mix of JSON values, dataclasses and NumPy arrays."""
    echo(json.dumps(value, default=_plain, ensure_ascii=False))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], *, left: Sequence[int] = (0,)) -> None:
    """Columns are right-aligned, but for those numbered in `left`."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, header in enumerate(headers):
        table.add_column(inert(header), justify="left" if column in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(inert(str(cell)) for cell in row))
    _console().print(table)


def print_facts(facts: Iterable[tuple[str, object]]) -> None:
    lines = list(facts)
    indent = max(len(name) for name, _ in lines) + 2
    for name, value in lines:
        echo(f"{name:{indent}}{value}")


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.0f} {unit}" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} TB"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def index_facts(index: IndexInfo) -> list[tuple[str, object]]:
    codes = f"{index.reduced_dim} dimensions of {index.code_bits} bits" + " (automatic)" * index.automatic
    return [
        ("index", f"generation {index.generation}: {index.kind} on {index.method}, {codes}"),
        ("search", f"width {index.width}, reranking {index.rerank_depth}, residual weight {index.residual_weight:g}"),
        (
            f"recall@{index.k}",
            f"{index.recall:.3f} (95% interval {index.recall_low:.3f} to {index.recall_high:.3f}) "
            f"on {index.query_count:,} {index.query_source} queries; target {index.target_recall:g}",
        ),
        ("summary", index.summary),
    ]


def progress_bar() -> Progress:
    """A bar that shows only on a terminal, and disappears when done."""
    console = _console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


@dataclasses.dataclass(frozen=True)
class _Stage:
    """A `progress.Watcher` that moves a bar. Ctrl-C needs no checkpoint to stop the work."""

    bar: Progress
    task: TaskID

    def checkpoint(self) -> None:
        pass

    def report(self, stage: str, fraction: float) -> None:
        self.bar.update(self.task, description=inert(stage), completed=fraction, total=1 if fraction else None)


@contextmanager
def working(description: str) -> Iterator[_Stage]:
    """Show the progress of work done in this thread."""
    with progress_bar() as bar, threads.budget(threads.count()):
        stage = _Stage(bar, bar.add_task(inert(description), total=None))
        with progress.watched_by(stage):
            yield stage


def follow(job: Job[Result]) -> Result:
    """Show a job's progress until it ends, and return its result. Ctrl-C cancels the job."""
    try:
        with progress_bar() as bar:
            task = bar.add_task("", total=1)
            while not bar.disable and (status := job.status()).state in ("queued", "running"):
                bar.update(task, description=inert(status.stage or status.state), completed=status.progress)
                time.sleep(0.1)
        return job.wait()
    except KeyboardInterrupt:
        job.cancel()
        raise
