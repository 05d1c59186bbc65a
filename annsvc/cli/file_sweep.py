"""A sweep of rows that are in files and in no collection. It runs in this process, so offline methods can join."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from annsvc import offline
from annsvc.audit.sweep import sweep_vectors
from annsvc.cli import output
from annsvc.cli.sweep_inputs import check_saved, read_labelled
from annsvc.errors import InvalidArgument
from annsvc.formats import ReadOptions, read_table
from annsvc.index.space import RowView
from annsvc.inputs.requests import check_choice, check_sweep
from annsvc.inputs.rows import check_vectors
from annsvc.offline.methods import check_options
from annsvc.reduce.blocks import Subset
from annsvc.runtime import extras
from annsvc.types import SERVED_METHODS, IdType, Metric, Schema, SweepTable

_KNOWN_METHODS = (*SERVED_METHODS, *offline.METHODS)
_STREAMING = "mds"  # Of vectors, it is linear: it needs neither a sample of the rows nor a library.
_TEST_QUERIES = 1000


@dataclass(frozen=True)
class OfflineFit:
    """The sweep's hook for the methods that cannot be served."""

    rows: int
    options: Mapping[str, Mapping[str, Any]]  # For each offline method of the sweep.

    @classmethod
    def checked(cls, methods: Sequence[str], rows: int, given: Mapping[str, Any]) -> "OfflineFit":
        """`given` has keys of the form METHOD.NAME. Refuses, before any work, what could only fail after it."""
        options: dict[str, dict[str, Any]] = {}
        for method in methods:
            if check_choice("method", method, _KNOWN_METHODS) in offline.LAYOUT_METHODS:
                raise InvalidArgument(
                    f"{method} cannot join a sweep: it places only the rows it was fitted on, so it cannot map a "
                    f"query. `annsvc fit --method {method}` measures how well it keeps their neighbours"
                )
            if method in offline.METHODS:
                options[method] = {}
                if method != _STREAMING:
                    extras.require("umap" if method == "umap" else "sklearn", "offline", method)
        for key, value in given.items():
            method, _, name = key.partition(".")
            if (method := method.replace("_", "-")) not in options:
                raise InvalidArgument(f"--option {key}: write METHOD.NAME=VALUE, for an offline method in --methods")
            options[method][name] = value
        return cls(rows, {method: check_options(method, named) for method, named in options.items()})

    def __call__(self, method: str, view: RowView, dim: int, seed: int) -> Callable[[np.ndarray], np.ndarray]:
        rows = view if method == _STREAMING else Subset.random(view, self.rows, seed)[:]
        return offline.fit(method, rows, dim, seed=seed, **self.options[method])[1].transform

    def notes(self, count: int) -> list[str]:
        sampled = [method for method in self.options if method != _STREAMING]
        if not sampled or count <= self.rows:
            return []
        return [f"{', '.join(sampled)}: fitted on up to {self.rows:,} random rows, and measured on all {count:,}"]


def sweep_files(
    files: Sequence[str],
    read: ReadOptions,
    metric: Metric | None,
    queries_file: str | None,
    qrels: str | None,
    fit_other: OfflineFit,
    settings: Mapping[str, Any],
    saved: Iterable[tuple[str, int]],
) -> tuple[SweepTable, list[str]]:
    """The table, and notes on how it was measured. `settings` has the methods, dims, bits, rerank, k and seed."""
    table = read_table(files, read)
    for note in table.notes:
        output.remark(note)
    id_type: IdType = "str" if table.ids.dtype == object else "int"
    schema = Schema(files[0], table.vectors.shape[1], metric or table.metric or "l2", id_type)
    if schema.metric == "ip" and fit_other.options:
        raise InvalidArgument(f"{next(iter(fit_other.options))} keeps distances, not inner products: use l2 or cosine")
    try:  # The options describe the rows' file, and may not fit the queries'.
        queries, labels, more = read_labelled(queries_file, qrels, replace(read, format=None, with_file=None))
    except InvalidArgument:
        queries, labels, more = read_labelled(queries_file, qrels, ReadOptions())
    notes = [f"the metric is {schema.metric}", *fit_other.notes(len(table.vectors)), *more]
    if labels is not None and len(np.unique(table.ids)) < len(table.ids):
        raise InvalidArgument(f"some rows of {files[0]} share an id, so the labels could mean either")
    if queries is not None:
        if queries.shape[1] != schema.dim:
            raise InvalidArgument(
                f"{queries_file} has vectors of {queries.shape[1]} dimensions, but the rows have {schema.dim}"
            )
    elif table.queries is not None:
        queries = table.queries[:_TEST_QUERIES]
        notes.append(f"the queries are the first {len(queries):,} of the file's test set; --queries FILE uses them all")
    request = check_sweep(schema, queries=queries, relevant=labels, known_methods=_KNOWN_METHODS, **settings)
    check_saved(saved, request)
    vectors, _ = check_vectors(schema, np.asarray(table.vectors))
    with output.working("sweeping"):
        return sweep_vectors(vectors, schema.metric, request, fit_other, table.ids), notes
