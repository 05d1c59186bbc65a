"""`annsvc alias`: list, set and delete the other names of collections."""

import click

from annsvc.cli import output
from annsvc.cli.database import Location, location_options
from annsvc.errors import NotFound


@click.command()
@click.argument("other_name", metavar="[ALIAS]", required=False)
@click.argument("name", required=False)
@location_options
@click.option("--delete", is_flag=True, help="Remove ALIAS. Its collection stays.")
@output.json_option
def alias(other_name: str | None, name: str | None, location: Location, delete: bool, as_json: bool) -> None:
    """Make ALIAS stand for the collection NAME, in one step. Without NAME, show ALIAS or all aliases."""
    if delete and (other_name is None or name is not None):
        raise click.UsageError("--delete takes an alias and no collection")
    with location.open() as db:
        if other_name is None:
            aliases = db.list_aliases()
        elif delete:
            db.delete_alias(other_name)
            aliases = {}
        elif name is not None:
            db.set_alias(other_name, name)
            aliases = {other_name: name}
        elif not (aliases := {each: target for each, target in db.list_aliases().items() if each == other_name}):
            raise NotFound(f'there is no alias "{other_name}"')
    if as_json:
        output.print_json({"deleted": other_name} if delete else aliases)
    elif delete:
        output.print_facts([("deleted", other_name)])
    elif aliases:
        output.print_table(["alias", "collection"], sorted(aliases.items()), left=(0, 1))
    else:
        output.echo("There are no aliases.")
