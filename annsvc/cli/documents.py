"""`annsvc count`, `facets`, `page` and `replace`: rows as documents."""

from collections.abc import Sequence

import click
import numpy as np

from annsvc.cli import output
from annsvc.cli.database import Location, location_options
from annsvc.cli.files import read_options
from annsvc.cli.selecting import fields_option, json_object, stored_ids
from annsvc.errors import InvalidArgument
from annsvc.formats import ReadOptions, open_source
from annsvc.inputs.rows import to_json
from annsvc.types import Filter, Schema

_where_option = click.option("--where", callback=json_object, metavar="JSON", help="Keep to the rows that match this.")
_text_option = click.option("--text", help="Keep to the rows that these keywords find.")


@click.command()
@click.argument("name")
@location_options
@_where_option
@_text_option
@output.json_option
def count(name: str, location: Location, where: Filter | None, text: str | None, as_json: bool) -> None:
    """Count the rows of the collection NAME."""
    with location.open() as db:
        found = db.collection(name).count(where, text=text)
    output.print_json({"collection": name, "count": found} if as_json else found)


@click.command()
@click.argument("name")
@click.argument("field")
@location_options
@_where_option
@_text_option
@click.option("--limit", default=20, show_default=True, help="The most values to show.")
@output.json_option
def facets(
    name: str, field: str, location: Location, where: Filter | None, text: str | None, limit: int, as_json: bool
) -> None:
    """Count the rows of the collection NAME for each value of FIELD, the commonest first."""
    with location.open() as db:
        found = db.collection(name).facets(field, where, text=text, limit=limit)
    if as_json:
        output.print_json({"collection": name, "facets": [{"value": value, "count": rows} for value, rows in found]})
    elif found:
        output.print_table([field, "rows"], ([to_json(value), f"{rows:,}"] for value, rows in found))
    else:
        output.remark("no matching row has a value in this field")


@click.command()
@click.argument("name")
@location_options
@_where_option
@click.option("--order-by", metavar="[-]FIELD", help='A field, after "-" to descend.  [default: the id]')
@click.option("--after", metavar="CURSOR", help="Go on from the page that had this cursor.")
@click.option("--limit", default=100, show_default=True, help="The most rows to show.")
@fields_option
@click.option("--include-vectors", is_flag=True, help="Show each row's vector.")
@output.json_option
def page(
    name: str,
    location: Location,
    where: Filter | None,
    order_by: str | None,
    after: str | None,
    limit: int,
    fields: Sequence[str] | None,
    include_vectors: bool,
    as_json: bool,
) -> None:
    """List rows of the collection NAME, in the order of their ids or of a field."""
    with location.open() as db:
        collection = db.collection(name)
        start = None if after is None else stored_ids(collection, [after])[0]
        rows = collection.page(
            where, after=start, limit=limit, order_by=order_by, fields=fields, include_vectors=include_vectors
        )
    columns = {"ids": rows.ids.tolist(), "metadata": rows.metadata}
    columns |= {"vectors": rows.vectors.tolist()} if include_vectors else {}
    if as_json:
        output.print_json({"collection": name, **columns, "cursor": rows.cursor})
        return
    for row in zip(*columns.values(), strict=True):
        output.echo("  ".join(map(to_json, row)))
    if len(rows) == limit:
        output.remark(f"for the next page, add --after {rows.cursor}")
    elif not rows:
        output.remark("no rows match")


@click.command()
@click.argument("name")
@click.argument("files", nargs=-1, required=True, type=click.Path(allow_dash=True))
@location_options
@click.option("--where", required=True, callback=json_object, metavar="JSON", help="The rows that go.")
@read_options
@output.json_option
def replace(
    name: str, files: tuple[str, ...], location: Location, where: Filter, read: ReadOptions, as_json: bool
) -> None:
    """Delete the matching rows of the collection NAME and store those of FILES, in one step on each shard."""
    source = open_source(files, read)
    if source.numbered:
        raise InvalidArgument("replace needs rows with ids: numbered rows would overwrite those of other documents")
    with location.open() as db:
        collection = db.collection(name)
        batches = list(source.batches(Schema(name, collection.dim, collection.metric, collection.id_type)))
        for line in source.skip_report():
            output.remark(line)
        if not batches:
            raise InvalidArgument("the files hold no good row, so nothing was replaced")
        ids, vectors = np.concatenate([each.ids for each in batches]), np.vstack([each.vectors for each in batches])
        metadata = [fields for each in batches for fields in each.metadata or [{}] * len(each.ids)]
        replaced = collection.replace(where, ids, vectors, metadata)
    if as_json:
        output.print_json({"collection": name, "replaced": replaced, "written": len(ids)})
    else:
        output.print_facts([("replaced", f"{replaced:,} row{'s' * (replaced != 1)} with {len(ids):,}")])
