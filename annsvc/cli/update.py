"""`annsvc update`: change rows' metadata."""

import click

from annsvc.cli import output
from annsvc.cli.database import Location, location_options
from annsvc.cli.selecting import json_object, stored_ids
from annsvc.types import Filter, Metadata


@click.command()
@click.argument("name")
@location_options
@click.option("--id", "ids", multiple=True, metavar="ID", help="Update this row; may repeat.")
@click.option("--where", callback=json_object, metavar="JSON", help="Update the rows that match this filter.")
@click.option("--metadata", required=True, callback=json_object, metavar="JSON", help="The fields; null removes one.")
@output.json_option
def update(
    name: str, location: Location, ids: tuple[str, ...], where: Filter | None, metadata: Metadata, as_json: bool
) -> None:
    """Merge fields into the metadata of rows of the collection NAME, leaving their vectors and the index alone."""
    with location.open() as db:
        collection = db.collection(name)
        updated = collection.update(stored_ids(collection, ids) or None, metadata, where=where)
    if as_json:
        output.print_json({"collection": name, "updated": updated})
    else:
        output.print_facts([("updated", f"{updated:,} row{'s' * (updated != 1)}")])
