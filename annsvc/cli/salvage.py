"""`annsvc salvage`."""

import sys
from pathlib import Path

import click

from annsvc.cli import output
from annsvc.errors import FailedPrecondition
from annsvc.inputs import restore_marks
from annsvc.inputs.rows import to_json

_FOLDER = click.Path(file_okay=False, path_type=Path)
_GAPS = (
    "Some writes are lost without a trace. Rows that they added are neither copied nor listed, "
    "and rows that they replaced, updated or deleted may have been copied as they were before."
)


@click.command()
@click.argument("name")
@click.option("--data", required=True, type=_FOLDER, help="The damaged data folder, which is only read.")
@click.option("--into", required=True, type=_FOLDER, help="Another data folder, which is created if need be.")
@output.json_option
def salvage(name: str, data: Path, into: Path, as_json: bool) -> None:
    """Copy every row of the collection NAME that passes its checksums, and list the ids of those that do not.

    It exits with 1 if anything was lost.
    """
    from annsvc.shard import salvage as salvaging  # Not for --help: it loads FAISS.
    from annsvc.shard.folder import COLLECTIONS

    if (data / COLLECTIONS / restore_marks.mark_of(name)).exists():
        raise FailedPrecondition(restore_marks.problem(name))
    with output.working("salvaging"):
        result = salvaging.salvage(data, name, into)
    if as_json:
        output.print_json(result)
    else:
        output.print_facts([("saved", f"{result.rows:,} rows, in {into}"), ("lost", f"{len(result.lost_ids):,} rows")])
        for lost in result.lost_ids:
            output.echo(to_json(lost))
    if result.gaps:
        output.remark(_GAPS)
    if result.lost_ids or result.gaps:
        sys.exit(1)
