"""A generation: an index with the evidence for it, and the files that keep it."""

import dataclasses
import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from annsvc.errors import DataLoss
from annsvc.index.effort import Effort
from annsvc.index.encoder import Encoder
from annsvc.index.layout import Index
from annsvc.index.linking import NEAR, Linking
from annsvc.index.segment import Segment
from annsvc.storage import files
from annsvc.tuning.calibration import Calibration
from annsvc.tuning.query_classes import learned_effort
from annsvc.tuning.values import Residual
from annsvc.types import CHOICES, DenseModel, IndexInfo, IndexKind, Metric, QuerySource, ReindexRequest

log = logging.getLogger("annsvc")
_PREFIX = "index-"
_UNMEASURED_MARGIN = 1.5  # Until a new graph has been calibrated.


@dataclass(frozen=True)
class Record:
    """A generation as the journal holds it. The arrays are in files that it names."""

    number: int
    token: str  # Makes its file names unique.
    method: str
    kind: IndexKind
    code_bits: int
    residual_weight: float
    calibration: Calibration
    summary: str
    asked: Mapping[str, Any]  # The fields of the request that made it, arrays aside.
    automatic: bool
    baseline: Residual
    fitted_rows: int  # Rows from this one on are new to the projection.
    fitted_count: int  # The live rows at the time of the fit.
    tuned_width: int
    segments: tuple[str, ...] = ()
    factors: Mapping[str, float] = field(default_factory=dict)  # The effort that each class of query was found to need.
    unmeasured: bool = False  # Its first and largest segment was built again since it was calibrated.
    has_given_model: bool = False  # Its projection was fitted elsewhere, so a retuning keeps it.
    missed_on: QuerySource | None = None  # The queries on which the tuner could not reach the target, if it could not.

    @property
    def projection_file(self) -> str:
        return f"{_PREFIX}{self.token}-projection.npz"

    def segment_file(self, segment: Segment) -> str:
        # Rows only ever die, so these three numbers name one set of them.
        return f"{_PREFIX}{self.token}-{segment.rows[0]}-{segment.rows[-1]}-{len(segment.rows)}.npz"

    @property
    def file_names(self) -> tuple[str, ...]:
        return self.projection_file, *self.segments

    def effort(self, k: int, filtered: bool, width: int | None, target: float | None) -> Effort | None:
        if width:
            return self.calibration.fixed(k, width)
        if target is None or target == self.calibration.target:
            effort = learned_effort(self.calibration, self.factors, k, filtered)
        else:
            effort = self.calibration.effort_for(k, target)
        return effort.scaled(_UNMEASURED_MARGIN) if effort and self.unmeasured else effort

    def request(self) -> ReindexRequest:
        """That made it, without its arrays. A model leaves only its dimension."""
        return ReindexRequest(**self.asked, automatic=self.automatic)

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"calibration": self.calibration.to_json()}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Record":
        nested = {
            "calibration": Calibration.from_json(fields["calibration"]),
            "baseline": Residual(**fields["baseline"]),
            "segments": tuple(fields["segments"]),
        }
        return cls(**{**fields, **nested})


@dataclass(frozen=True, eq=False)
class Generation:
    record: Record
    index: Index

    @cached_property
    def effort(self) -> Callable[[int, bool, int | None, float | None], Effort | None]:
        """Gives a query's effort from its k, whether it has a filter, and any width or target that it names."""
        return lru_cache(64)(self.record.effort)

    def with_index(self, index: Index) -> "Generation":
        return Generation(replace(self.record, segments=tuple(map(self.record.segment_file, index.segments))), index)

    def info(self) -> IndexInfo:
        record, calibration = self.record, self.record.calibration
        asked = {**record.asked, "method": record.method} if record.has_given_model else record.asked
        return IndexInfo(
            generation=record.number,
            method=record.method,
            reduced_dim=self.index.encoder.dim,
            kind=record.kind,
            code_bits=4 if record.kind == "ivf" else record.code_bits,
            residual_weight=record.residual_weight,
            width=calibration.width,
            rerank_depth=calibration.fixed(calibration.k, calibration.width).depth,
            k=calibration.k,
            target_recall=calibration.target,
            recall=calibration.recall,
            recall_low=calibration.recall_low,
            recall_high=calibration.recall_high,
            query_source=calibration.query_source,
            query_count=calibration.query_count,
            curve=calibration.curve,
            summary=record.summary,
            automatic=record.automatic,
            asked=json.dumps({name: value for name in CHOICES if (value := asked.get(name))}),
        )


def save(folder: Path, generation: Generation, queries: np.ndarray | None = None) -> None:
    """Write whichever of its files do not exist yet. The user's `queries` are kept for later calibrations."""
    record, encoder = generation.record, generation.index.encoder
    if not (folder / record.projection_file).exists():
        arrays = {"mean": encoder.mean, "matrix": encoder.matrix, "linking": np.array(generation.index.linking)}
        files.save_arrays(folder / record.projection_file, arrays | ({} if queries is None else {"queries": queries}))
    for name, segment in zip(record.segments, generation.index.segments, strict=True):
        if not (folder / name).exists():
            files.save_arrays(folder / name, segment.arrays())


@files.typed_errors("read the index")
def load(folder: Path, record: Record, metric: Metric, loaded: Generation | None = None) -> Generation:
    """The generation, less any segments from the first damaged one on: their rows count as unindexed again.

    Raises `DataLoss` if the projection itself is damaged. Segments that `loaded` has are not read again.
    """
    arrays = files.load_arrays(folder / record.projection_file)
    encoder = Encoder(DenseModel(record.method, arrays["mean"], arrays["matrix"]), metric, record.code_bits)
    linking = Linking(*arrays["linking"].tolist()) if "linking" in arrays else NEAR
    index, segments = Index(encoder, record.kind, record.residual_weight, linking=linking), []
    known = dict(zip(loaded.record.segments, loaded.index.segments, strict=True)) if loaded else {}
    try:
        for name in record.segments:
            segments.append(known.get(name) or _load_segment(index, folder / name))
    except DataLoss as error:
        log.warning("%s; it will be rebuilt from the originals", error)
        for name in record.segments[len(segments) :]:
            files.remove(folder / name)
    return Generation(record, index).with_index(index.with_segments(segments))


def _load_segment(index: Index, path: Path) -> Segment:
    arrays = files.load_arrays(path)
    try:
        return index.load_segment(arrays)
    except (RuntimeError, LookupError, ValueError, AttributeError) as error:  # Perhaps a newer FAISS wrote it.
        raise DataLoss(f"{path.name} is damaged, or not for this version of FAISS ({error!s:.200})") from error


@files.typed_errors("read the index")
def given_queries(folder: Path, record: Record) -> np.ndarray | None:
    try:
        return files.load_arrays(folder / record.projection_file).get("queries")
    except DataLoss:
        return None


def remove_others(folder: Path, *records: Record | None) -> None:
    keep = {name for record in records if record for name in record.file_names}
    for name in files.names_in(folder):
        if name.startswith(_PREFIX) and name not in keep:
            files.remove(folder / name)
