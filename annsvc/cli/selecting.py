"""Arguments that name rows and their fields."""

import json
import re
from collections.abc import Sequence
from typing import Any

import click

from annsvc.api import Collection


def json_object(_context: click.Context, option: click.Parameter, text: str | None) -> dict[str, Any] | None:
    """The callback of a filter, or of metadata."""
    if text is None:
        return None
    is_filter = option.name == "where"
    what, example = ("a filter", '{"price": {"$lt": 10}}') if is_filter else ("metadata", '{"price": 10}')
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise click.BadParameter(f"this is not JSON ({error}); write an object such as '{example}'") from None
    if not isinstance(value, dict):
        raise click.BadParameter(f"{what} is a JSON object, such as '{example}'")
    return value


def field_names(_context: click.Context, _option: click.Parameter, given: Sequence[str]) -> list[str] | None:
    """The callback of an option that may repeat. It is None unless given, and "" alone names no field."""
    return list(filter(None, given)) if given else None


fields_option = click.option(
    "--field", "fields", multiple=True, callback=field_names, metavar="FIELD", help="Show this field; may repeat."
)


def stored_ids(collection: Collection, ids: Sequence[str]) -> list[Any]:
    """What is no integer stays text, for a collection of integer ids to refuse by name."""
    numeric = collection.id_type == "int"
    return [int(text) if numeric and re.fullmatch(r"-?[0-9]{1,20}", text) else text for text in ids]
