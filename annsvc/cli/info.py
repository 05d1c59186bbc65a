"""`annsvc info`: the collections, or all about one."""

import dataclasses
import time
from collections.abc import Iterator

import click

from annsvc.api import Database
from annsvc.cli import output, unfinished
from annsvc.cli.database import Location, location_options
from annsvc.errors import Error, NotFound
from annsvc.types import CollectionInfo


@dataclasses.dataclass(frozen=True)
class _Unopened:
    name: str
    problem: str


@click.command()
@click.argument("name", required=False)
@location_options
@output.json_option
def info(name: str | None, location: Location, as_json: bool) -> None:
    """List the collections, or describe the collection NAME: its rows, settings, index, verdict and jobs."""
    with location.open() as db:
        found = list(_describe_all(db)) if name is None else db.collection(name).info()
    if as_json:
        output.print_json(found)
    elif isinstance(found, list):
        _print_list(found)
    else:
        output.print_facts(_facts(found))


def _describe_all(db: Database) -> Iterator[CollectionInfo | _Unopened]:
    for name in unfinished.collections(db):
        try:
            yield db.collection(name).info()
        except NotFound:
            continue  # Dropped since it was listed.
        except Error as error:
            yield _Unopened(name, str(error))


def _print_list(collections: list[CollectionInfo | _Unopened]) -> None:
    if not collections:
        output.echo("There are no collections. `annsvc index NAME FILE` makes one.")
        return
    headers = ["name", "rows", "dim", "metric", "index", "target", "verdict", "live recall", "memory", "disk", "state"]
    output.print_table(headers, map(_line, collections), left=(0, 3, 4, 6, 7, 10))
    for each in collections:
        if isinstance(each, CollectionInfo) and each.verdict in ("unsure", "below") and each.verdict_reason:
            output.echo(f"{each.name}: {each.verdict_reason}")
        if each.problem:
            output.echo(f"{each.name}: {each.problem}")


def _line(found: CollectionInfo | _Unopened) -> list[object]:
    if isinstance(found, _Unopened):
        return [found.name, *"-" * 9, "problem"]
    index = found.index
    return [
        found.name,
        f"{found.count:,}",
        found.dim,
        found.metric,
        f"{index.method} {index.reduced_dim} {index.kind}" if index else "none",
        f"{found.target_recall:g}@{found.k}",
        found.verdict,
        ", ".join([*(f"{each.recall:.3f}@{each.k}" for each in found.recall_by_k), *_age(found)]) or "-",
        output.size(found.index_bytes) + (f" of {output.size(found.max_index_bytes)}" if found.max_index_bytes else ""),
        output.size(found.disk_bytes),
        "problem" if found.problem else "drift" if found.drift else found.jobs[0].kind if found.jobs else "ok",
    ]


def _facts(found: CollectionInfo) -> Iterator[tuple[str, object]]:
    shards = f", {found.shards} shards" if found.shards > 1 else ""
    yield "collection", f"{found.name}: {found.dim} dimensions, {found.metric}, {found.id_type} ids{shards}"
    yield "rows", f"{found.count:,} ({found.fresh_rows:,} not in the index; {found.dead_rows:,} dead, until compaction)"
    yield "size", f"{output.size(found.index_bytes)} in memory, {output.size(found.disk_bytes)} on disk"
    bound = f"within {output.size(found.max_index_bytes)}" if found.max_index_bytes else "with no bound on memory"
    yield "target", f"recall@{found.k} of {found.target_recall:g}, {bound}"
    yield "verdict", ": ".join(filter(None, (found.verdict, found.verdict_reason)))
    if found.live_recall is not None:
        yield "live recall", f"{found.live_recall:.3f} on {found.live_queries:,} recent queries"
    for each in found.recall_by_k:
        interval = f"95% interval {each.recall_low:.3f} to {each.recall_high:.3f}"
        yield f"  at k = {each.k}", f"{each.recall:.3f} ({interval}) on {each.queries:,} queries"
    for age in _age(found):
        yield "measured", age
    if found.index:
        yield from output.index_facts(found.index)
        yield "segments", found.segments
        yield "rollback", "the previous generation is kept" if found.can_rollback else "no previous generation"
        yield "drift", _drift(found)
    else:
        yield "index", "none, so every query is exact"
    yield "auto retune", "on" if found.auto_retune else "off"
    yield "keep queries", "on" if found.keep_queries else "off"
    if found.text_field:
        yield "text field", found.text_field
    if found.text_language:
        yield "text language", found.text_language
    if found.expiry_field:
        yield "expiry field", found.expiry_field
    if found.time_fields:
        yield "time fields", ", ".join(found.time_fields)
    for job in found.jobs:
        yield "job", f"{job.kind} {job.id}: {job.stage or job.state}, {job.progress:.0%}"
    if found.problem:
        yield "problem", found.problem
    if found.advice:
        yield "advice", found.advice


def _age(found: CollectionInfo) -> list[str]:
    """Empty if live recall has not been measured."""
    return [] if found.measured_at is None else [f"{output.duration(time.time() - found.measured_at)} ago"]


def _drift(found: CollectionInfo) -> str:
    answer = f"yes: run `annsvc audit {found.name}`, and reindex if recall has fallen" if found.drift else "no"
    if found.drift_ratio is None:
        return answer
    return f"{answer} (new rows leave {found.drift_ratio:.2f} times the fit's residual energy)"
