"""`annsvc upload`, and `annsvc restore --from-bucket`."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path

import click

from annsvc.cli import output, signals
from annsvc.errors import InvalidArgument


@click.command()
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--data", required=True, type=click.Path(file_okay=False, path_type=Path), help="The data folder.")
@click.option("--bucket", required=True, metavar="URL", help="Where the collections go.")
@output.json_option
def upload(names: tuple[str, ...], data: Path, bucket: str, as_json: bool) -> None:
    """Copy the named collections, or all, from a data folder to a bucket, with their indexes, settings and aliases.

    They appear there together, and none is overwritten. The folder stays as it is.
    """
    from annsvc.bucket import connection, uploading  # Not for --help: it loads Numba.

    with signals.as_interrupts(), closing(connection.bucket_at(bucket)) as target, output.working("uploading"):
        counts = uploading.upload(data, target, names)
    _print(counts, bucket, as_json)


def restore_from_bucket(url: str, at: str | None, data: Path, names: Sequence[str], as_json: bool) -> None:
    from annsvc.bucket import connection, restoring

    moment = None if at is None else _moment(at)
    with signals.as_interrupts(), closing(connection.bucket_at(url)) as source, output.working("restoring"):
        counts = restoring.restore(source, moment, data, names)
    _print(counts, str(data), as_json)


def _moment(text: str) -> float:
    try:
        if (moment := datetime.fromisoformat(text.upper())).tzinfo:
            return moment.timestamp()
    except ValueError:
        pass
    raise InvalidArgument(f"--at takes a time with its zone, such as 2026-12-01T09:00:00Z, not {text!r:.60}")


def _print(counts: Mapping[str, int], place: str, as_json: bool) -> None:
    if as_json:
        output.print_json({"collections": [{"collection": name, "rows": rows} for name, rows in counts.items()]})
    else:
        output.print_facts((name, f"{rows:,} rows, in {place}") for name, rows in counts.items())
