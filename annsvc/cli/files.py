"""The options that say how a command's files are read."""

import functools
from collections.abc import Callable
from typing import Any

import click

from annsvc.formats import FORMATS, ReadOptions
from annsvc.formats.encoded import VECTOR_TYPES

_OPTIONS = {
    "id_column": click.option("--id-column", metavar="NAME", help="The column, array or path (doc.id) with the ids."),
    "vector_column": click.option(
        "--vector-column",
        metavar="NAME",
        help="The vectors' column or path (doc.embedding); or the coordinates' columns, as 'x*', FIRST:LAST or A,B,C.",
    ),
    "vector_type": click.option(
        "--vector-type", type=click.Choice(list(VECTOR_TYPES)), help="Of vectors that are raw bytes or base64."
    ),
    "with_file": click.option(
        "--with", "with_file", metavar="FILE", help="A table with the ids and metadata of the rows, in their order."
    ),
    "number_rows": click.option("--number-rows", is_flag=True, help="Number the rows, even if a column has ids."),
    "format": click.option(
        "--format",
        type=click.Choice(FORMATS, case_sensitive=False),
        metavar="NAME",
        help=f"The files' format, if their names and content do not tell: {', '.join(FORMATS)}.",
    ),
    "encoding": click.option("--encoding", metavar="NAME", help="The encoding of text files, such as cp1251."),
    "delimiter": click.option(
        "--delimiter",
        metavar="CHAR",
        callback=lambda _context, _option, value: "\t" if value in ("tab", r"\t") else value,
        help="What separates the cells of a CSV file: one character, or 'tab'.",
    ),
    "decimal": click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of a CSV file."),
    "header": click.option("--header/--no-header", default=None, help="Whether a CSV file names its columns."),
    "skip_bad_rows": click.option("--skip-bad-rows", is_flag=True, help="List bad rows and go on without them."),
}


def read_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --id-column, --vector-column, --format and the rest. The command receives them as `read`."""

    @functools.wraps(command)
    def with_read(**others: Any) -> Any:
        read = ReadOptions(**{name: others.pop(name) for name in _OPTIONS})
        return command(read=read, **others)

    for option in reversed(_OPTIONS.values()):
        with_read = option(with_read)
    return with_read
