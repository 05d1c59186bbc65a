"""Choose and build the fastest index that reaches a recall target.

Projections are screened on one sample of the rows, and the ways of linking a graph are timed on another. Then one graph
is built, and the most promising codes are timed on its links, which serve them as well as their own would. The winner
is calibrated on queries that took no part in the choice.

Where no queries are given, the index is chosen for its speed on held-out rows. It must also reach the target on
synthetic queries, at any width. Those are harder than real queries, and the index that is fastest for them stays slow
once the effort has come down to what real ones need. But real queries may be unlike either kind, so an index that would
suit those is worth a little speed.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from annsvc.audit.recall import Searchable, interval
from annsvc.errors import FailedPrecondition, TargetNotMet
from annsvc.index import graph
from annsvc.index.layout import Index
from annsvc.index.linking import FAR, NEAR, Linking
from annsvc.index.order import entry_order, last_to_enter
from annsvc.index.space import RowView, Space
from annsvc.reduce.fitter import Fitter
from annsvc.runtime import progress
from annsvc.tuning.calibration import DEFAULT_TARGET, FEWEST_ROWS, Calibration, calibrate
from annsvc.tuning.curve import widest
from annsvc.tuning.shortlist import Candidate, Screening
from annsvc.tuning.sizes import Sizes
from annsvc.tuning.summary import describe
from annsvc.tuning.synthetic import held_out_rows, tuning_count
from annsvc.tuning.trials import READ_SECONDS, Bench, Trial, best
from annsvc.tuning.values import Choice
from annsvc.types import DenseModel, IndexKind, LinearModel, ReindexRequest

TRIED_METHODS = ("pca", "diffred", "jl")
_FIT_ROWS = 100_000
_RIVALS = 4
_RIVAL_COST = 1.3  # A candidate is timed only if its estimate is within this factor of the best.
HARD_WIDTH = 25  # Times k. A graph that needs more has met data on which scanning lists may win.
FEWEST_RACED, MOST_RACED = 10_000, 50_000  # Rows. On manuals of 17,000, the two ways of linking are still level.
_WIDTH_GROWTH = 1 / 3  # The power of the number of rows by which a width grows: 0 to 0.43 on source code.
# Without given queries: how much slower the finer code, and the links for far queries, may be and still win. On a
# million rows of source code each halves the time of real queries, and synthetic ones show next to none of that. There
# those links cost synthetic queries a fifth more. On pictures, where they do real queries no good, twice that.
_FINER_CODE, FAR_LINKS = 1.15, 1.5
_WORTH_REBUILDING = 1.1
_FINE_DEPTH = 2  # Times k. A code that needs no deeper rerank gains little from being finer.


@dataclass(frozen=True, eq=False)
class Tuned:
    index: Index
    calibration: Calibration
    summary: str


def unfitted_count(rows: int) -> int:
    """How many of the last rows to enter are kept out of the fit, to show what unseen rows leave as residual."""
    return min(2000, rows // 8)


def choose(
    space: Space, live: np.ndarray, request: ReindexRequest, other_bytes: int, fitter: Fitter | None = None
) -> Choice:
    """`other_bytes` is what the collection holds in RAM besides the index, and counts against its budget.

    Projections come from `fitter`, if these rows are only a part of those to be indexed.
    """
    if not live.any():
        raise FailedPrecondition("the collection has no rows to index")
    return _Tuner(space, live, request, other_bytes, fitter).run()


def would_gain(space: Space, live: np.ndarray, request: ReindexRequest, other_bytes: int, index: Index) -> bool:
    """Whether another graph promises to be clearly faster than this one, on the request's queries. It builds none."""
    return index.kind == "graph" and _Tuner(space, live, request, other_bytes, None).would_gain(index)


def check_given_queries(request: ReindexRequest, rows: int) -> None:
    """Refuse before any work if even a flawless index could not show the target on so few queries."""
    given, target = request.queries, request.target_recall
    if given is None or not target or widest(rows, 1) >= rows:
        return
    most = interval(np.ones(len(given) - tuning_count(len(given))))[0]
    if most < target:
        raise TargetNotMet(
            f"{len(given):,} queries can show a recall of at most {most:.4f}, not {target:g}: "
            "give more, or none to measure on synthetic ones"
        )


def verify(
    scope: Searchable, choice: Choice, request: ReindexRequest, shards: int = 1, *, must_meet: bool = True
) -> Tuned:
    """Without `must_meet`, an index that misses the target is given too. Its calibration says to search exactly."""
    target = request.target_recall or DEFAULT_TARGET
    settings = target, choice.rerank_share, choice.width, request.seed, shards
    calibration = judged = calibrate(scope, choice.unseen, *settings)
    if must_meet and not calibration.met and calibration.query_source == "stand-in":
        # Synthetic queries may be harder than any real one. That calls for caution, but not for refusing the index.
        judged = calibrate(
            scope, held_out_rows(scope, request.tuned_k, target, request.seed, for_tuning=False), *settings
        )
    if must_meet and not judged.met:
        raise TargetNotMet(describe(choice.index, judged, request, refused=True))
    return Tuned(choice.index, calibration, describe(choice.index, calibration, request))


class _Tuner:
    def __init__(
        self, space: Space, live: np.ndarray, request: ReindexRequest, other_bytes: int, fitter: Fitter | None
    ) -> None:
        if fitter:
            self._fitter = fitter
        self._space, self._live, self._request, self._other_bytes = space, live, request, other_bytes
        # Taken now, since tuning will bring into memory what it reads.
        self._read_seconds = READ_SECONDS * (1 - space.cached())
        self._target = request.target_recall or DEFAULT_TARGET
        self._bench = Bench(space, live, request, self._read_seconds)
        self._rows = self._bench.rows

    def run(self) -> Choice:
        request, trials, hard = self._request, [], True
        if request.kind != "ivf" and (sizes := self._affordable_sizes("graph")):
            with progress.stage("graph", 0.0, 0.8):
                trial, raced = self._best_graph(sizes)
            trials, hard = [trial], not trial.met or raced.spent > HARD_WIDTH * max(request.tuned_k, 10)
        if "ivf" in self._sizes.kinds and hard and (sizes := self._affordable_sizes("ivf")):
            with progress.stage("ivf", 0.8 if trials else 0.0, 0.9):
                trials.append(self._best_lists(sizes))
        if not trials:
            raise TargetNotMet(
                f"no index of {len(self._rows):,} rows fits in {request.max_index_bytes:,} bytes; "
                f"the smallest takes about {self._other_bytes + self._sizes.least_bytes:,}"
            )
        winner = best(self._bench.timed(trials))
        effort = winner.cautious or winner
        return Choice(winner.index, effort.curve.rerank_share, effort.width, self._bench.unseen(effort))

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

    @cached_property
    def _sizes(self) -> Sizes:
        fixed = self._fixed_model.matrix.shape[1] if self._fixed_model else self._request.reduced_dim
        return Sizes(self._request, len(self._rows), self._space.dim, self._space.metric, fixed)

    def _fits(self, kind: IndexKind, dim: int, bits: int, linking: Linking = NEAR) -> bool:
        needed = self._other_bytes + self._sizes.nbytes(kind, dim, bits, linking)
        return needed <= (self._request.max_index_bytes or math.inf)

    def _affordable_sizes(self, kind: IndexKind) -> list[tuple[int, int]]:
        sizes = [size for size in self._sizes.of(kind) if self._fits(kind, *size)]
        # Any projection suits very few rows, and may not suit the next.
        return sorted(sizes)[-1:] if len(self._rows) < FEWEST_ROWS else sizes

    @cached_property
    def _screening(self) -> Screening:
        request, given = self._request, self._bench.given[0] if self._bench.given else None
        return Screening(
            self._space, self._live, request.tuned_k, self._target, given, request.seed + 1, self._read_seconds
        )

    @property
    def _methods(self) -> tuple[str, ...]:
        request = self._request
        return TRIED_METHODS if request.method is None and request.model is None else (request.method or "",)

    def _ranked(self, kind: IndexKind, sizes: list[tuple[int, int]]) -> list[Candidate]:
        dims = {bits: [dim for dim, each in sizes if each == bits] for _, bits in sizes}
        with progress.stage("comparing projections", 0.0, 0.1):
            return self._screening.rank(kind, self._methods, dims, self._fit)

    def _best_lists(self, sizes: list[tuple[int, int]]) -> Trial:
        first = self._ranked("ivf", sizes)[0]
        with progress.stage("building the ivf", 0.1, 0.9):
            trial = self._bench.trial(self._bench.build(first.design("ivf")), 2 * self._request.tuned_k)
        return self._or_finest(self._bench.with_caution(trial), first, sizes)

    def _best_graph(self, sizes: list[tuple[int, int]]) -> tuple[Trial, Trial]:
        """The best, and the trial that won the race of links, on which lists would have to beat a graph too."""
        candidates, bench = self._ranked("graph", sizes), self._bench
        race = self._race_links(candidates[0])
        raced = self._best_linking(race) if race else None
        linking, width = (raced.index.linking, self._full_width(raced)) if raced else (NEAR, 0.0)
        fitting = [each for each in candidates if self._fits("graph", *each.size, linking)]
        cost = {each: self._screening.cost_beside(each, candidates[0], width) for each in fitting}
        rivals = [each for each in sorted(cost, key=cost.__getitem__) if cost[each] < _RIVAL_COST * min(cost.values())]
        rivals, start = rivals[:_RIVALS], max(2 * self._request.tuned_k, round(width))
        with progress.stage("building the graph", 0.2, 0.75):
            if raced and raced.curve.scope.count == len(self._rows):
                trials = {candidates[0]: raced}
            else:  # Links are better for every dimension that they were chosen in.
                fullest = max(rivals, key=lambda each: (each.encoder.dim, -each.encoder.bits))
                trials = {fullest: bench.trial(bench.build(fullest.design("graph", linking)), start)}
        with progress.stage("timing", 0.75, 0.9):
            [first] = trials.values()
            links = cast(graph.GraphSegment, first.index.segments[0]).graph
            for rival in rivals:
                if rival not in trials:
                    trials[rival] = bench.trial(bench.build(rival.design("graph", linking), links), first.width)
            winner = self._best_code(dict(zip(trials, bench.timed(list(trials.values())), strict=True)))
        return self._or_finest(bench.with_caution(winner), rivals[0], sizes), raced or winner

    def _race_links(self, candidate: Candidate) -> list[Trial]:
        """A timed trial of each way to link, on a sample of the rows if they are many. None if there is no choice."""
        if len(self._rows) < FEWEST_RACED or not self._sizes.is_free or not self._fits("graph", *candidate.size, FAR):
            return []
        bench = self._bench
        if len(self._rows) > 1.5 * MOST_RACED:
            sample = np.zeros_like(self._live)
            sample[last_to_enter(self._rows, MOST_RACED)] = True
            bench = Bench(self._space, sample, self._request, self._read_seconds)
        with progress.stage("comparing ways to link", 0.1, 0.2):
            indexes = [bench.build(candidate.design("graph", linking)) for linking in (NEAR, FAR)]
            trials = bench.timed([bench.with_caution(bench.trial(each, 2 * self._request.tuned_k)) for each in indexes])
            if all(cautious := [trial.cautious for trial in trials]):
                timed = bench.timed(cast(list[Trial], cautious))
                trials = [replace(trial, cautious=wide) for trial, wide in zip(trials, timed, strict=True)]
        return trials

    def _best_linking(self, race: list[Trial]) -> Trial:
        near, far = race
        if not (near.met and far.met and near.cautious and far.cautious):
            return best(race)
        slowdown = math.sqrt(far.seconds * far.cautious.seconds / (near.seconds * near.cautious.seconds))
        return far if slowdown <= FAR_LINKS else near

    def _full_width(self, raced: Trial) -> float:
        return float(raced.spent * (len(self._rows) / raced.curve.scope.count) ** _WIDTH_GROWTH)

    def would_gain(self, index: Index) -> bool:
        if len(self._rows) < FEWEST_RACED or not (sizes := self._affordable_sizes("graph")):
            return False
        candidates, encoder = self._ranked("graph", sizes), index.encoder
        if not (race := self._race_links(candidates[0])):
            return False
        raced, own = best(race), race[index.linking == FAR]
        if not own.met:
            return raced.met
        present = self._screening.rate("graph", DenseModel(encoder.method, encoder.mean, encoder.matrix), encoder.bits)
        costs = [
            self._screening.cost_beside(each, candidates[0], self._full_width(raced)) for each in (present, *candidates)
        ]
        links_gain = own.seconds / raced.seconds if own is not raced else 1.0
        return links_gain * costs[0] / min(costs) > _WORTH_REBUILDING

    def _best_code(self, trials: dict[Candidate, Trial]) -> Trial:
        fastest = best(list(trials.values()))
        if self._request.queries is not None or not fastest.met:
            return fastest
        close = [each for each, trial in trials.items() if trial.met and trial.seconds <= _FINER_CODE * fastest.seconds]
        fine_enough = _FINE_DEPTH * self._request.tuned_k
        return trials[min(close, key=lambda each: (max(each.depth, fine_enough), trials[each].seconds))]

    def _or_finest(self, trial: Trial, first: Candidate, sizes: list[tuple[int, int]]) -> Trial:
        """Where the target is missed, the finest code that fits gets an index of its own."""
        if trial.met or first.size == max(sizes):
            return trial
        (dim, bits), kind, linking = max(sizes), trial.index.kind, trial.index.linking
        with progress.stage(f"building the {kind}", 0.9, 1.0):
            finest = self._screening.rate(kind, self._fit(self._methods[0], dim), bits)
            index = self._bench.build(finest.design(kind, linking if self._fits(kind, dim, bits, linking) else NEAR))
            return best([trial, self._bench.with_caution(self._bench.trial(index, 2 * self._request.tuned_k))])
