"""Kinds of argument that several commands take."""

import dataclasses
import os
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np

from annsvc.errors import AlreadyExists, InvalidArgument, NotFound, PermissionDenied
from annsvc.formats import ReadOptions, read_queries

Command = TypeVar("Command", bound=Callable[..., Any])
FILE = click.Path(dir_okay=False, path_type=Path)

k_option = click.option("-k", "--k", default=10, show_default=True, help="The neighbours that recall counts.")
seed_option = click.option("--seed", default=0, show_default=True, help="The seed of every random choice.")
queries_option = click.option(
    "--queries", metavar="FILE", help="Real queries to measure recall on.  [default: held-out rows]"
)


def named_values(_context: click.Context, _option: click.Parameter, given: Sequence[str]) -> dict[str, Any]:
    """The callback of a repeated NAME=VALUE option. A value is a number, true, false or text."""
    options: dict[str, Any] = {}
    for text in given:
        name, equals, value = text.partition("=")
        if not equals:
            raise click.BadParameter(f"write NAME=VALUE, not {text!r}")
        options[name.replace("-", "_")] = _value(value)
    return options


epsilon_option = click.option(
    "--epsilon", type=float, help="For the JL methods: keep squared distances within 1 ± this."
)
method_options = click.option(
    "--option",
    "options",
    multiple=True,
    callback=named_values,
    metavar="NAME=VALUE",
    help="An option of the method; may repeat.",
)


def _value(text: str) -> Any:
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def byte_count(_context: click.Context, _option: click.Parameter, text: str | None) -> int | None:
    """The callback of a size such as 200MB, 1.5GiB or 4096."""
    if text is None:
        return None
    match = re.fullmatch(r"([0-9]{1,20}(?:\.[0-9]{1,20})?) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match:
        raise click.BadParameter(f"write a size such as 200MB, 1.5GiB or 4096, not {text!r}")
    number, prefix, binary = match.groups()
    return int(Decimal(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))


def goal_options(command: Command) -> Command:
    """The settings that say what a collection is to hold. Each is None unless it is given."""
    options = (
        click.option("--target-recall", type=float, help="The recall to hold.  [default: as before, or 0.95]"),
        click.option("-k", "--k", type=int, help="The neighbours that recall counts.  [default: as before, or 10]"),
        click.option(
            "--max-index-bytes",
            metavar="SIZE",
            callback=byte_count,
            help="A bound on memory, as 200MB, or 0 for none.  [default: as before, or none]",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command


def recall_level(_context: click.Context, _option: click.Parameter, value: float | None) -> float | None:
    """The callback of a recall. `click.FloatRange` would let NaN through, and nothing is below NaN."""
    if value is not None and not 0 < value <= 1:
        raise click.BadParameter(f"a recall is above 0 and at most 1, not {value:g}")
    return value


def queries_beside_data(path: str | Path, read: ReadOptions) -> np.ndarray:
    """Queries for a command whose reading options describe its data, and so may not fit them."""
    try:
        return read_queries(path, dataclasses.replace(read, format=None, with_file=None))
    except InvalidArgument:
        return read_queries(path)


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse a file that cannot be written before the work, which may be long."""
    if path.exists() and not path.is_file():
        raise InvalidArgument(f"{path} is not a regular file; choose another name")
    if path.exists() and not overwrite:
        raise AlreadyExists(f"{path} exists; pass --overwrite to replace it")
    if not path.parent.is_dir():
        raise NotFound(f"there is no folder {path.parent} to write {path.name} in")
    if not os.access(path.parent, os.W_OK):
        raise PermissionDenied(f"cannot write {path.name} in the folder {path.parent}")
