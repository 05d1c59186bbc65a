"""`annsvc configure`: a collection's settings."""

from typing import Any

import click

from annsvc.cli import output
from annsvc.cli.database import Location, location_options


@click.command()
@click.argument("name")
@location_options
@click.option("--text-field", metavar="FIELD", help='The field that keywords search; "" for none.')
@click.option("--auto-retune/--no-auto-retune", default=None, help="Tune a new index once the target is missed.")
@click.option("--keep-queries/--no-keep-queries", default=None, help="Keep a sample of live queries on disk.")
@output.json_option
def configure(name: str, location: Location, as_json: bool, **settings: Any) -> None:
    """Change settings of the collection NAME. Those that are not given stay as they are."""
    given = {setting: value for setting, value in settings.items() if value is not None}
    if not given:
        raise click.UsageError(
            "give --text-field, --auto-retune or --no-auto-retune, or --keep-queries or --no-keep-queries"
        )
    with location.open() as db:
        db.collection(name).configure(**given)
    if as_json:
        output.print_json({"collection": name, **given})
    else:
        shown = {True: "on", False: "off", "": "none"}
        output.print_facts((setting.replace("_", " "), shown.get(value, value)) for setting, value in given.items())
