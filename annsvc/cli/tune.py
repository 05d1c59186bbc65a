"""`annsvc reindex` and `rollback`: change a collection's index."""

import inspect
from pathlib import Path
from typing import Any

import click

import annsvc
from annsvc.api import Collection
from annsvc.cli import arguments, output
from annsvc.cli.database import Location, location_options
from annsvc.cli.files import read_options
from annsvc.formats import ReadOptions, read_queries
from annsvc.types import INDEX_KINDS, SERVED_METHODS, IndexInfo


@click.command()
@click.argument("name")
@location_options
@arguments.goal_options
@click.option("--method", type=click.Choice(SERVED_METHODS), help="The reduction method.  [default: tuned]")
@click.option("--reduced-dim", "--dim", type=int, help="The dimension to reduce to.  [default: tuned]")
@click.option("--kind", type=click.Choice(INDEX_KINDS), help="The kind of index.  [default: tuned]")
@arguments.queries_option
@click.option("--model", type=arguments.FILE, help="A linear model from `annsvc fit`, in place of a method.")
@arguments.epsilon_option
@arguments.method_options
@arguments.seed_option
@read_options
@output.json_option
def reindex(
    name: str,
    location: Location,
    queries: str | None,
    model: Path | None,
    epsilon: float | None,
    options: dict[str, Any],
    read: ReadOptions,
    as_json: bool,
    **settings: Any,
) -> None:
    """Build, verify and swap in a new index for the collection NAME, while reads and writes go on.

    The tuner chooses whatever is not given. The target, k and the bound become the collection's settings, and those
    that are not given are taken from there. If a target or bound given here is out of reach, the old index stays.
    """
    if epsilon is not None:
        options["epsilon"] = epsilon
    if options and not settings["method"]:
        raise click.UsageError("--epsilon and --option are a method's options, so they need --method")
    if taken := sorted(options.keys() & inspect.signature(Collection.reindex).parameters):
        raise click.UsageError(f"--option: {taken[0]} is not an option of a method")
    settings["queries"] = None if queries is None else read_queries(queries, read)
    settings["model"] = model and annsvc.reduce.load(model)
    with location.open() as db:
        _print_index(output.follow(db.collection(name).reindex(wait=False, **settings, **options)), as_json)


@click.command()
@click.argument("name")
@location_options
@output.json_option
def rollback(name: str, location: Location, as_json: bool) -> None:
    """Return the collection NAME to its previous index, with every later write intact."""
    with location.open() as db:
        _print_index(output.follow(db.collection(name).rollback(wait=False)), as_json)


def _print_index(index: IndexInfo, as_json: bool) -> None:
    if as_json:
        output.print_json(index)
    else:
        output.print_facts(output.index_facts(index))
