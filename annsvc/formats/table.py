"""Whole files at once, for fitting, sweeps and queries."""

from dataclasses import dataclass

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.formats.options import ReadOptions
from annsvc.formats.source import DEFAULTS, Paths, Source, open_source
from annsvc.types import Metadata, Metric


@dataclass(frozen=True, eq=False)
class Table:
    ids: np.ndarray
    vectors: np.ndarray  # A read-only memory map in the file's own type where the format allows, or else float32.
    metadata: list[Metadata] | None
    metric: Metric | None
    queries: np.ndarray | None  # The test set of an ann-benchmarks file.
    notes: list[str]


def read_table(paths: Paths, options: ReadOptions = DEFAULTS) -> Table:
    return _table(open_source(paths, options))


def read_queries(paths: Paths, options: ReadOptions = DEFAULTS) -> np.ndarray:
    """The vectors as float32. An ann-benchmarks file gives its test set."""
    source = open_source(paths, options)
    return all_vectors(source.test_set() or source)


def all_vectors(source: Source) -> np.ndarray:
    return np.require(np.asarray(_table(source).vectors), np.float32, ["C", "A", "W"])


def _table(source: Source) -> Table:
    mapped = source.parts[0][1].mapped() if len(source.parts) == 1 else None
    ids, blocks, metadata = [], [], []
    for batch in source.batches():  # A mapped file is read through too, so that a bad row is named.
        ids.append(batch.ids)
        metadata.append(batch.metadata)
        if mapped is None:
            blocks.append(batch.vectors)
    if not ids:
        cause = f"no good rows; the first bad one is {source.bad_rows[0]}" if source.skipped else "no rows"
        raise InvalidArgument(f"{source.parts[0][0].name} holds {cause}")
    if mapped is not None and source.skipped:
        mapped, blocks = None, [batch.vectors for batch in source.batches()]
    fields = None
    if any(metadata):
        fields = [row for some, given in zip(ids, metadata, strict=True) for row in given or ({} for _ in some)]
    test_set = source.test_set()
    return Table(
        np.concatenate(ids),
        np.concatenate(blocks) if mapped is None else mapped,
        fields,
        source.metric,
        all_vectors(test_set) if test_set else None,
        source.notes + source.skip_report(),
    )
