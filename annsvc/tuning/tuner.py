"""Choose and build the fastest index that reaches a recall target.

Projections are ranked on a pilot sample. The most promising gets a real index; its rivals are timed
on that index's links, which serve them as well as their own would. The winner is then calibrated on
queries that took no part in the choice.

Where no queries are given, held-out rows decide, and blends only have to be served. Blends are harder than real
queries, and the index that is fastest for them stays slow when the effort has come down to what real ones need.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from annsvc import progress
from annsvc.audit.recall import Sample, Searchable, interval
from annsvc.errors import FailedPrecondition, TargetNotMet
from annsvc.index import graph, ivf
from annsvc.index.layout import Index, rows_in
from annsvc.index.order import entry_order
from annsvc.index.search import Scope
from annsvc.index.space import RowView, Space
from annsvc.reduce.fitter import Fitter
from annsvc.tuning.calibration import DEFAULT_TARGET, FEWEST_ROWS, Calibration, calibrate
from annsvc.tuning.gauge import Gauge, hardness_of, widest
from annsvc.tuning.shortlist import Candidate, Pilot
from annsvc.tuning.standins import blend_count, held_out_rows, stand_ins, tuning_count
from annsvc.tuning.summary import describe
from annsvc.types import IndexKind, LinearModel, ReindexRequest

_DIMS = {
    "graph": (64, 128, 192, 256, 320, 384, 512, 768, 1024, 1536, 2048, 3072),  # Codes fill whole cache lines.
    "ivf": (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024),
}
_MAX_WHOLE_DIM = 4096
_METHODS = ("pca", "diffred", "jl")
_FIT_ROWS = 100_000
_RIVALS = 3
_RIVAL_COST = 1.4  # A candidate is timed only if its estimate is within this factor of the best.
_RERANK_SHARES = (0.7, 0.45, 0.3, 0.2, 0.1, 0.05)
_HARD_WIDTH = 25  # Times k. A graph that needs more has met data on which scanning lists may win.
_TIMING_ROUNDS, _TIMED = 7, 384
_READ_SECONDS = 20e-6  # What the rerank waits for each row that is not in memory, with its reads issued together.
_AS_FAST = 1.03  # Timings closer than this are a tie, which the smaller index or the deeper rerank wins.


@dataclass(frozen=True, eq=False)
class Tuned:
    index: Index
    calibration: Calibration
    summary: str


@dataclass(frozen=True, eq=False)
class Choice:
    index: Index
    rerank_share: float
    width: int
    unseen: Sample  # Queries that took no part in the choice.


@dataclass(frozen=True, eq=False)
class _Trial:
    index: Index
    gauge: Gauge
    width: int
    met: bool
    seconds: float = 0.0
    cautious: tuple[float, int] | None = None  # The rerank share and the width that serve blends too.


def _best(trials: Sequence[_Trial]) -> _Trial:
    met = [trial for trial in trials if trial.met]
    if not met:
        return max(trials, key=lambda trial: trial.gauge.recall(trial.width))
    fastest = min(trial.seconds for trial in met)
    tied = [trial for trial in met if trial.seconds <= fastest * _AS_FAST]
    return min(tied, key=lambda trial: (trial.index.nbytes, -trial.gauge.rerank_share))


def unfitted_count(rows: int) -> int:
    """How many of the last rows to enter are kept out of the fit, to show what unseen rows leave as residual."""
    return min(2000, rows // 8)


def tune(space: Space, live: np.ndarray, request: ReindexRequest, other_bytes: int = 0) -> Tuned:
    """`other_bytes` is what the collection holds in RAM besides the index, and counts against its budget."""
    choice = choose(space, live, request, other_bytes)
    with progress.stage("verifying", 0.9, 1.0):
        return verify(Scope(space, choice.index, live), choice, request)


def choose(
    space: Space, live: np.ndarray, request: ReindexRequest, other_bytes: int, fitter: Fitter | None = None
) -> Choice:
    """Projections come from `fitter`, if these rows are only a part of those to be indexed."""
    if not live.any():
        raise FailedPrecondition("the collection has no rows to index")
    return _Tuner(space, live, request, other_bytes, fitter).run()


def verify(scope: Searchable, choice: Choice, request: ReindexRequest, shards: int = 1) -> Tuned:
    target = request.target_recall or DEFAULT_TARGET
    settings = target, choice.rerank_share, choice.width, request.seed, shards
    calibration = judged = calibrate(scope, choice.unseen, *settings)
    if request.target_recall and not calibration.met and calibration.query_source == "stand-in":
        # Stand-ins may be harder than any real query. That is a reason for caution, but none to refuse the index.
        judged = calibrate(scope, held_out_rows(scope, request.k, target, request.seed, for_tuning=False), *settings)
    if request.target_recall and not judged.met:
        raise TargetNotMet(describe(choice.index, judged, request, refused=True))
    return Tuned(choice.index, calibration, describe(choice.index, calibration, request))


class _Tuner:
    def __init__(
        self, space: Space, live: np.ndarray, request: ReindexRequest, other_bytes: int, fitter: Fitter | None
    ) -> None:
        if fitter:
            self._fitter = fitter
        self._space, self._live, self._request, self._other_bytes = space, live, request, other_bytes
        self._rows = rows_in(live)
        # Taken now, since tuning will bring into memory what it reads.
        self._read_seconds = _READ_SECONDS * (1 - space.cached())
        self._target = request.target_recall or DEFAULT_TARGET
        self._samples: tuple[list[Sample], Sample] | None = None

    def run(self) -> Choice:
        request, trials = self._request, []
        self._check_given_queries()
        if request.kind != "ivf":
            trials += self._try("graph", 0.0, 0.8)
        hard = (
            not trials or not trials[0].met or trials[0].gauge.spent(trials[0].width) > _HARD_WIDTH * max(request.k, 10)
        )
        if request.kind == "ivf" or (request.kind is None and hard and len(self._rows) >= ivf.MIN_ROWS):
            trials += self._try("ivf", 0.8 if trials else 0.0, 0.9)
        if not trials:
            least = min(self._bytes(kind, *size) for kind in self._kinds for size in self._sizes(kind))
            raise TargetNotMet(
                f"no index of {len(self._rows):,} rows fits in {request.max_index_bytes:,} bytes; "
                f"the smallest takes about {least:,}"
            )
        best = self._best_in_turns(trials)
        share, width = best.cautious or (best.gauge.rerank_share, best.width)
        return Choice(best.index, share, width, self._split(best.gauge.scope)[1])

    @property
    def _kinds(self) -> list[IndexKind]:
        if self._request.kind:
            return [self._request.kind]
        return ["graph", "ivf"] if len(self._rows) >= ivf.MIN_ROWS else ["graph"]

    def _check_given_queries(self) -> None:
        """Refuse before any work if even a flawless index could not show the target on so few queries."""
        given = self._request.queries
        if given is None or not self._request.target_recall or widest(len(self._rows), 1) >= len(self._rows):
            return
        most = interval(np.ones(len(given) - tuning_count(len(given))))[0]
        if most < self._target:
            raise TargetNotMet(
                f"{len(given):,} queries can show a recall of at most {most:.4f}, not {self._target:g}: "
                "give more, or none to measure on stand-ins"
            )

    @cached_property
    def _fitter(self) -> Fitter:
        fitted = entry_order(self._rows)[: len(self._rows) - unfitted_count(len(self._rows))][:_FIT_ROWS]
        return Fitter(RowView(self._space, self._rows[np.sort(fitted)]))

    @cached_property
    def _fixed_model(self) -> LinearModel | None:
        """A projection whose dimension is not the tuner's to choose, though the request names none."""
        request = self._request
        if request.method and "epsilon" in request.options:
            everything = Fitter(RowView(self._space, self._rows))  # The bound depends on the number of rows.
            return everything.fit(request.method, request.reduced_dim, request.seed, **request.options)
        return request.model

    def _fit(self, method: str, dim: int) -> LinearModel:
        return self._fixed_model or self._fitter.fit(method, dim, self._request.seed, **self._request.options)

    def _dims(self, kind: IndexKind) -> list[int]:
        if fixed := self._fixed_model.matrix.shape[1] if self._fixed_model else self._request.reduced_dim:
            return [fixed]
        whole, least = self._space.dim, int(self._request.options.get("k1", 0))
        return [dim for dim in _DIMS[kind] if least <= dim < whole] + [whole] * (whole <= _MAX_WHOLE_DIM)

    def _sizes(self, kind: IndexKind) -> list[tuple[int, int]]:
        """The dimensions and bits to choose from. Four bits halve a code of more than one line."""
        request, dims = self._request, self._dims(kind)
        free = len(dims) > 1 or request.target_recall or request.max_index_bytes
        if kind == "ivf" or self._space.metric == "ip" or not free:
            return [(dim, 8) for dim in dims]
        return [(dim, 8) for dim in dims] + [(d, 4) for d in dims if d > 64 and (d % 128 == 0 or d == dims[-1])]

    def _bytes(self, kind: IndexKind, dim: int, bits: int) -> int:
        count = len(self._rows)
        listed = kind == "ivf" and count >= ivf.MIN_ROWS
        segment = ivf.estimated_bytes(count, dim) if listed else graph.estimated_bytes(count, dim, bits)
        return self._other_bytes + segment + 4 * self._space.dim * (dim + 16)

    @cached_property
    def _pilot(self) -> Pilot:
        request, given = self._request, self._request.queries
        if given is not None:
            given = np.random.default_rng(request.seed).permutation(given)[: max(1, tuning_count(len(given)))]
        return Pilot(self._space, self._live, request.k, self._target, given, request.seed + 1, self._read_seconds)

    def _try(self, kind: IndexKind, start: float, stop: float) -> list[_Trial]:
        """The best index of this kind, if any fits the budget."""
        request, budget = self._request, self._request.max_index_bytes
        sizes = [size for size in self._sizes(kind) if budget is None or self._bytes(kind, *size) <= budget]
        if not sizes:
            return []
        if len(self._rows) < FEWEST_ROWS:  # Any projection suits so few rows, and may not suit the next.
            sizes = [max(sizes)]
        dims = {bits: [dim for dim, each in sizes if each == bits] for _, bits in sizes}
        methods = _METHODS if request.method is None and request.model is None else [request.method or ""]
        with progress.stage(kind, start, stop):
            with progress.stage("comparing projections", 0.0, 0.2):
                first, *others = self._pilot.rank(kind, methods, dims, self._fit)
            with progress.stage(f"building the {kind}", 0.2, 0.8):
                built = self._build(kind, first)
            with progress.stage("timing", 0.8, 0.9):
                trials = [self._trial(built, 2 * request.k)]
                for rival in others[:_RIVALS] if kind == "graph" else ():
                    if rival.cost < first.cost * _RIVAL_COST:
                        trials.append(self._trial(self._build(kind, rival, built), trials[0].width))
                best = self._with_caution(self._best_in_turns(trials))
            with progress.stage(f"building the {kind}", 0.9, 1.0):
                dim, bits = max(sizes)
                if not best.met and (first.encoder.dim, first.encoder.bits) != (dim, bits):
                    finest = self._pilot.rate(kind, self._fit(methods[0], dim), bits)
                    best = _best([best, self._with_caution(self._trial(self._build(kind, finest), 2 * request.k))])
        return [best]

    def _build(self, kind: IndexKind, candidate: Candidate, linked: Index | None = None) -> Index:
        index = Index(candidate.encoder, kind, candidate.residual_weight)
        like = cast(graph.GraphSegment, linked.segments[0]) if linked else None
        return index.with_segments([index.build_segment(self._space, self._rows, like)])

    def _best_in_turns(self, trials: list[_Trial]) -> _Trial:
        """Time the trials that meet the target turn by turn, so that a noisy moment favours none."""
        met = [trial for trial in trials if trial.met]
        if len(met) < 2:
            return _best(trials)
        rounds = np.array([[each.gauge.seconds(each.width, _TIMED) for each in met] for _ in range(_TIMING_ROUNDS)])
        rounds *= np.median(rounds.sum(axis=1)) / rounds.sum(axis=1, keepdims=True)  # As if the machine were steady.
        reads = [self._read_seconds * trial.gauge.depth(trial.width) for trial in met]
        medians = (np.median(rounds, axis=0) + reads).tolist()
        return _best([replace(trial, seconds=seconds) for trial, seconds in zip(met, medians, strict=True)])

    def _split(self, scope: Searchable) -> tuple[list[Sample], Sample]:
        """The kinds to tune on, the deciding one last, and those to verify on. An index helps to find their truth."""
        if self._samples is None:
            k, given, seed = self._request.k, self._request.queries, self._request.seed
            if given is None:
                sample = stand_ins(scope, k, blend_count(k, self._target, scope.count) * 4 // 3, seed)
                others = [held_out_rows(scope, k, self._target, seed, for_tuning=True)]
            else:
                sample, others = Sample.draw(scope, k, given, 0, seed), []
            tuning = tuning_count(len(sample))
            self._samples = [sample[: max(1, tuning)], *others], sample[tuning:]
        return self._samples

    def _trial(self, index: Index, start: int) -> _Trial:
        """The fastest way for this index to reach the target, trading width against the depth of the rerank."""
        scope = Scope(self._space, index, self._live)
        samples, k = self._split(scope)[0][-1:], self._request.k
        hardness, high = hardness_of(scope, samples), widest(scope.count, k)
        trials = [self._narrowest(index, Gauge(scope, samples, 1.0, hardness), k, start, high)]
        # A rerank so shallow that it takes much more width has little to spare when verification asks for more.
        # But a read from the disk costs as much as many steps of a walk.
        high = min(high, round((1.15 + self._read_seconds / _READ_SECONDS) * trials[0].width))
        for share in _RERANK_SHARES:
            if (last := trials[-1]).met:
                trials.append(
                    self._narrowest(index, Gauge(scope, samples, share, hardness), last.width, last.width, high)
                )
        return _best(self._priced([trial for trial in trials if trial.met]) or trials)

    def _with_caution(self, trial: _Trial) -> _Trial:
        """Find what the index needs for blends too: more width, and failing that a full rerank."""
        scope, k = trial.gauge.scope, self._request.k
        if len(samples := self._split(scope)[0]) == 1 or not trial.met:
            return trial
        hardness, high = hardness_of(scope, samples), widest(scope.count, k)
        for share in sorted({trial.gauge.rerank_share, 1.0}):
            wide = self._narrowest(trial.index, Gauge(scope, samples, share, hardness), k, 2 * trial.width, high)
            if wide.met:
                break
        return replace(trial, met=wide.met, cautious=(share, wide.width))

    def _narrowest(self, index: Index, gauge: Gauge, low: int, start: int, high: int) -> _Trial:
        aim = self._target + 0.15 * (1 - self._target)  # About what the lower bound will ask for.
        width = gauge.narrowest(lambda reading: reading.recalls.mean() >= aim, aim, low, start, high)
        return _Trial(index, gauge, width, gauge.recall(width) >= aim)

    def _priced(self, trials: list[_Trial]) -> list[_Trial]:
        """Trials of one index, deepest first. They differ by less than timings do, so steps and reranks are priced."""
        if len(trials) < 2:
            return trials
        deep, width = trials[0].gauge, trials[0].width
        shallow = Gauge(deep.scope, deep.samples, 0.0, deep.hardness)
        whole, least = np.min([[each.seconds(width, _TIMED) for each in (deep, shallow)] for _ in range(2)], axis=0)
        a_row = max(whole - least, 0) / max(deep.depth(width) - self._request.k, 1)
        a_step = max(whole - a_row * deep.depth(width), 0) / deep.spent(width)
        a_row += self._read_seconds
        return [
            replace(trial, seconds=a_step * trial.gauge.spent(trial.width) + a_row * trial.gauge.depth(trial.width))
            for trial in trials
        ]
