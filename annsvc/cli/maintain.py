"""`annsvc compact`, `check` and `drop`."""

import dataclasses
import sys
from contextlib import suppress

import click

from annsvc.api import Database
from annsvc.cli import output, unfinished
from annsvc.cli.database import Location, location_options
from annsvc.engine import naming
from annsvc.errors import DataLoss, FailedPrecondition, Unavailable
from annsvc.inputs.rows import to_json
from annsvc.types import CheckReport


@click.command()
@click.argument("name")
@location_options
@output.json_option
def compact(name: str, location: Location, as_json: bool) -> None:
    """Give back the disk and memory that deleted and replaced rows take in the collection NAME."""
    with location.open() as db:
        collection = db.collection(name)
        before, after = collection.info(), output.follow(collection.compact(wait=False))
    if as_json:
        output.print_json(after)
        return
    output.print_facts(
        [
            ("dead rows", f"{before.dead_rows:,} → {after.dead_rows:,}"),
            ("disk", f"{output.size(before.disk_bytes)} → {output.size(after.disk_bytes)}"),
            ("memory", f"{output.size(before.index_bytes)} → {output.size(after.index_bytes)}"),
        ]
    )


@click.command()
@click.argument("name", required=False)
@location_options
@click.option("--ids", "list_ids", is_flag=True, help="List the id of every damaged row.")
@output.json_option
def check(name: str | None, location: Location, list_ids: bool, as_json: bool) -> None:
    """Verify every checksum of the collection NAME, or of all collections, and rebuild a damaged index.

    It exits with 1 if damage remains, or a collection cannot be opened.
    """
    with location.open() as db:
        names = unfinished.collections(db) if name is None else [name]
        reports = [_check(db, each) for each in names]
    if as_json:
        results = [dataclasses.asdict(report) | {"ok": report.ok} for report in reports]
        output.print_json(results if name is None else results[0])
    else:
        output.echo("\n".join(_verdict(report, list_ids) for report in reports) or "There are no collections.")
    if not all(report.ok for report in reports):
        sys.exit(1)


def _check(db: Database, name: str) -> CheckReport:
    try:
        return output.follow(db.collection(name).check(wait=False))
    except (DataLoss, FailedPrecondition) as error:
        return CheckReport(name, 0, (str(error),), ())


def _verdict(report: CheckReport, list_ids: bool) -> str:
    state = f"ok, {report.rows:,} rows verified" if report.ok else "FAILED"
    details = [*(f"repaired: {each}" for each in report.repairs), *(f"problem: {each}" for each in report.problems)]
    if list_ids:
        details += [f"damaged: {to_json(each)}" for each in report.damaged_ids]
    return "\n  ".join([f"{report.collection}: {state}", *details])


@click.command()
@click.argument("name")
@location_options
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
@output.json_option
def drop(name: str, location: Location, yes: bool, as_json: bool) -> None:
    """Delete the collection NAME and its files for good. Its aliases go with it."""
    with location.open() as db:
        if not yes:
            if name not in db.list_collections():
                raise naming.no_such_collection(name, db.list_aliases())
            click.confirm(_question(db, name), abort=True, err=True)
        aliases = db._drop_with_aliases(name)
    if as_json:
        output.print_json({"dropped": name, **({"aliases": aliases} if aliases else {})})
    else:
        output.print_facts([("dropped", name), *(("dropped alias", alias) for alias in aliases)])


def _question(db: Database, name: str) -> str:
    content, aliases = ", which cannot be read,", []
    with suppress(DataLoss, FailedPrecondition, Unavailable):
        aliases = [f'"{alias}"' for alias, target in db.list_aliases().items() if target == name]
        content = f" and its {db.collection(name).info().count:,} rows"
    warning = f'The aliases of "{name}" go with it: {", ".join(aliases)}. ' if aliases else ""
    return f'{warning}Delete collection "{name}"{content} for good?'
