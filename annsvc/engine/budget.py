"""How a collection's memory stands against its bound, and what to tell a user if it does not fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from annsvc.errors import InvalidArgument
from annsvc.reduce import bounds, oblivious
from annsvc.shard.memory import Memory
from annsvc.shard.protocol import Status
from annsvc.tuning.sizes import Sizes
from annsvc.types import ReindexRequest, Schema

TUNING_ROWS = 200_000  # Bounds the part of a reindex that one of several shards does alone.
_SUGGESTED = 1.05  # Times the least bound. Some tables of ids are made only when a call first needs them.


def sample_of(sizes: Sequence[int]) -> tuple[int, float]:
    """How many rows the tuner sees of shards of these sizes, and the share of the bound that those rows get."""
    if len(sizes) == 1:
        return sizes[0], 1.0
    rows = min(max(sizes), TUNING_ROWS)
    # Every shard holds the projection too, so the sample gets no more than one shard's share.
    return rows, min(max(rows, 1) / max(sum(sizes), 1), 1 / len(sizes))


def fixed_dim(schema: Schema, request: ReindexRequest, rows: int) -> int | None:
    """The dimension that a request fixes for so many rows, if it does."""
    options = request.options
    if request.method and "epsilon" in options and not request.reduced_dim:
        epsilon, delta = float(options["epsilon"]), float(options.get("delta", bounds.DELTA))
        return oblivious.dim_for(request.method, rows, schema.dim, epsilon, delta)
    return request.model.matrix.shape[1] if request.model else request.reduced_dim


@dataclass(frozen=True)
class Budget:
    bound: int
    used: Memory
    least: int  # The lowest bound within which the tuner finds an index.
    rows: int = 0
    fixed: tuple[str, ...] = ()  # What was asked for, and so cannot be made smaller.

    @classmethod
    def of(cls, schema: Schema, request: ReindexRequest, statuses: Sequence[Status]) -> "Budget | None":
        """None if the request has no bound."""
        if not request.max_index_bytes:
            return None
        counts, used = [status.count for status in statuses], Memory.summed(status.memory for status in statuses)
        try:
            dim = fixed_dim(schema, request, sum(counts))
        except InvalidArgument:  # No reduction keeps its epsilon for so many rows, as the tuner will say.
            dim = schema.dim
        rows, share = sample_of(counts)
        sampled, *each = (Sizes(request, size, schema.dim, schema.metric, dim).least_bytes for size in (rows, *counts))
        index = max(math.ceil(sampled / share), sum(each))  # A shard that is too small for lists takes more a row.
        fixed = ("dimension",) * bool(dim) + ("kind",) * bool(request.kind)
        return cls(request.max_index_bytes, used, used.besides_index + index, sum(counts), fixed)

    @property
    def is_exceeded(self) -> bool:
        return self.used.total > self.bound

    @property
    def has_room(self) -> bool:
        """For an index of some size."""
        return self.least <= self.bound

    def scaled(self, share: float) -> "Budget":
        return replace(self, bound=int(self.bound * share))

    @property
    def _uses(self) -> str:
        used = self.used
        return (
            f"the index takes {used.index:,} bytes, the text index {used.text:,}, "
            f"the field indexes {used.fields:,} and the ids {used.ids:,}"
        )

    @property
    def refusal(self) -> str:
        fixed = f" of the {' and '.join(self.fixed)} asked for" if self.fixed else ""
        return (
            f"no index of {self.rows:,} rows fits in {self.bound:,} bytes; the smallest{fixed} takes about "
            f"{self.least - self.used.besides_index:,}. At present {self._uses}. "
            f"A max_index_bytes of {math.ceil(self.least * _SUGGESTED):,} would fit"
        )

    @property
    def excess(self) -> str:
        over = f"the collection holds {self.used.total:,} bytes, which is over its max_index_bytes"
        if not self.has_room:
            return f"{over}, and {self.refusal}"
        return (
            f"{over} of {self.bound:,} until a smaller index has been tuned: {self._uses}. "
            f"A max_index_bytes of {math.ceil(self.used.total * _SUGGESTED):,} would fit"
        )
