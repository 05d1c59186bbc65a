"""What `annsvc sweep` reads and checks alike for a collection and for a file."""

from collections.abc import Iterable

import click
import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.formats import ReadOptions, open_source, read_queries
from annsvc.formats.qrels import read_qrels
from annsvc.types import SweepRequest


def read_labelled(
    queries: str | None, qrels: str | None, read: ReadOptions
) -> tuple[np.ndarray | None, list[dict[str, float]] | None, list[str]]:
    """The queries, their labels, and notes on them. A qrels file names a query by its id, or else its row number."""
    if queries is None:
        if qrels is not None:
            raise click.UsageError("--relevant labels the queries, so give --queries as well")
        return None, None, []
    if qrels is None:
        return read_queries(queries, read), None, []
    source = open_source(queries, read)
    batches = list((source.test_set() or source).batches())
    if not batches:
        raise InvalidArgument(f"{queries} holds no queries")
    labels, others = read_qrels(qrels, np.concatenate([batch.ids for batch in batches]).tolist())
    notes = [f"{qrels} also labels {others:,} queries that are not in {queries}; they are left out"] * bool(others)
    return np.concatenate([batch.vectors for batch in batches]), labels, notes


def check_saved(cells: Iterable[tuple[str, int]], request: SweepRequest) -> None:
    """Refuse, before the work, a model that the sweep would not fit."""
    for method, dim in cells:
        if method not in request.methods or dim not in request.dims:
            raise InvalidArgument(
                f"--save {method}:{dim} is no cell of this sweep, which has --methods {','.join(request.methods)} "
                f"and --dims {','.join(map(str, request.dims))}"
            )
