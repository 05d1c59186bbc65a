"""`annsvc configure`: a collection's settings."""

from typing import Any

import click

from annsvc.cli import arguments, output
from annsvc.cli.database import Location, location_options
from annsvc.cli.selecting import field_names


@click.command()
@click.argument("name")
@location_options
@arguments.goal_options
@click.option("--text-field", metavar="FIELD", help='The field that keywords search; "" for none.')
@click.option("--text-language", metavar="NAME", help='Stem keywords in this language, as english; "" for none.')
@click.option("--expiry-field", metavar="FIELD", help='The field that says when a row is gone; "" for none.')
@click.option(
    "--time-field",
    "time_fields",
    multiple=True,
    callback=field_names,
    metavar="FIELD",
    help='A field that compares as an instant. Repeat it to name them all, or give "" for none.',
)
@click.option("--auto-retune/--no-auto-retune", default=None, help="Tune a new index once the target is missed.")
@click.option("--keep-queries/--no-keep-queries", default=None, help="Keep a sample of live queries on disk.")
@output.json_option
def configure(name: str, location: Location, as_json: bool, **settings: Any) -> None:
    """Change settings of the collection NAME. Those that are not given stay as they are.

    After a change of the target, k or the bound, the collection tunes a new index in the background.
    """
    given = {setting: value for setting, value in settings.items() if value is not None}
    if not given:
        raise click.UsageError(
            "give --target-recall, --k, --max-index-bytes, --text-field, --text-language, --expiry-field, "
            "--time-field, --auto-retune or --no-auto-retune, or --keep-queries or --no-keep-queries"
        )
    with location.open() as db:
        collection = db.collection(name)
        collection.configure(**given)
        if location.data and given.keys() & {"target_recall", "k", "max_index_bytes"} and collection.info().index:
            output.remark(f"The index is tuned for this once the folder stays open, or now by `annsvc reindex {name}`.")
    if as_json:
        output.print_json({"collection": name, **given})
    else:
        output.print_facts((setting.replace("_", " "), _shown(value)) for setting, value in given.items())


def _shown(value: object) -> object:
    if isinstance(value, bool):
        return "on" if value else "off"
    return (", ".join(value) if isinstance(value, list) else value) or "none"
