"""Build indexes over some rows, find the effort that each needs for the target, and time them against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from annsvc.audit.recall import Sample, Searchable
from annsvc.index.layout import Index, rows_in
from annsvc.index.linking import Graph
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.tuning.calibration import DEFAULT_TARGET
from annsvc.tuning.curve import RecallCurve, hardness_of, widest
from annsvc.tuning.synthetic import held_out_rows, synthetic_count, synthetic_sample, tuning_count
from annsvc.types import ReindexRequest

READ_SECONDS = 20e-6  # What the rerank waits for each row that is not in memory, with its reads issued together.
_RERANK_SHARES = (0.7, 0.45, 0.3, 0.2, 0.1, 0.05)
_TIMING_ROUNDS, _TIMED = 7, 384
_AS_FAST = 1.03  # Timings closer than this are a tie, which the smaller index or the deeper rerank wins.


@dataclass(frozen=True, eq=False)
class Trial:
    index: Index
    curve: RecallCurve
    width: int
    met: bool
    seconds: float = 0.0
    cautious: "Trial | None" = None  # The effort that reaches the target on synthetic queries too.

    @property
    def spent(self) -> float:
        return self.curve.spent(self.width)


def best(trials: Sequence[Trial]) -> Trial:
    """Of trials that have their timings."""
    met = [trial for trial in trials if trial.met]
    if not met:
        return max(trials, key=lambda trial: trial.curve.recall(trial.width))
    fastest = min(trial.seconds for trial in met)
    tied = [trial for trial in met if trial.seconds <= fastest * _AS_FAST]
    return min(tied, key=lambda trial: (trial.index.nbytes, -trial.curve.rerank_share))


class Bench:
    """Some rows, and the queries on which every index over them is tried: given ones, or else held-out rows.

    `read_seconds` is what the rerank waits for a row on average.
    """

    def __init__(self, space: Space, live: np.ndarray, request: ReindexRequest, read_seconds: float) -> None:
        self._space, self._live, self._request, self._read_seconds = space, live, request, read_seconds
        self.rows, self._target = rows_in(live), request.target_recall or DEFAULT_TARGET
        self._samples: list[Sample] = []
        self.given: tuple[np.ndarray, np.ndarray] | None = None  # Those that take part in the choice, and the others.
        if request.queries is not None:
            queries = np.random.default_rng(request.seed).permutation(request.queries)
            self.given = queries[: max(1, tuning := tuning_count(len(queries)))], queries[tuning:]

    def build(self, design: Index, graph: Graph | None = None) -> Index:
        return design.with_segments([design.build_segment(self._space, self.rows, graph)])

    def unseen(self, trial: Trial) -> Sample:
        """Queries that took no part in the choice."""
        scope, k = trial.curve.scope, self._request.tuned_k
        if self.given:
            return Sample.of(scope, self.given[1], k, "given")
        return synthetic_sample(
            scope, k, synthetic_count(k, self._target, scope.count, trial.width), self._request.seed
        )

    def _kinds(self, scope: Searchable) -> list[Sample]:
        """The deciding kind comes last. An index helps to find their truth, so they wait for the first."""
        if not self._samples:
            k, seed = self._request.tuned_k, self._request.seed
            if self.given:
                self._samples = [Sample.of(scope, self.given[0], k, "given")]
            else:
                synthetic = synthetic_sample(scope, k, synthetic_count(k, self._target, scope.count, k) // 3, seed + 2)
                self._samples = [synthetic, held_out_rows(scope, k, self._target, seed, for_tuning=True)]
        return self._samples

    def trial(self, index: Index, start: int) -> Trial:
        """The fastest way for this index to reach the target, trading width against the depth of the rerank."""
        scope = Scope(self._space, index, self._live)
        samples, k = self._kinds(scope)[-1:], self._request.tuned_k
        hardness, high = hardness_of(scope, samples), widest(scope.count, k)
        trials = [self._narrowest(index, RecallCurve(scope, samples, 1.0, hardness), k, start, high)]
        # A rerank so shallow that it takes much more width has little to spare when verification asks for more.
        # But a read from the disk costs as much as many steps of a walk.
        high = min(high, round((1.15 + self._read_seconds / READ_SECONDS) * trials[0].width))
        for share in _RERANK_SHARES:
            if (last := trials[-1]).met:
                trials.append(
                    self._narrowest(index, RecallCurve(scope, samples, share, hardness), last.width, last.width, high)
                )
        return best(self._priced([trial for trial in trials if trial.met]) or trials)

    def with_caution(self, trial: Trial) -> Trial:
        """Find what the index needs for synthetic queries too: more width, and failing that a full rerank."""
        scope, k = trial.curve.scope, self._request.tuned_k
        if len(samples := self._kinds(scope)) == 1 or not trial.met or trial.cautious:
            return trial
        hardness, high = hardness_of(scope, samples), widest(scope.count, k)
        for share in sorted({trial.curve.rerank_share, 1.0}):
            wide = self._narrowest(trial.index, RecallCurve(scope, samples, share, hardness), k, 2 * trial.width, high)
            if wide.met:
                break
        return replace(trial, met=wide.met, cautious=wide)

    def timed(self, trials: Sequence[Trial]) -> list[Trial]:
        """Those that meet the target are timed turn by turn, so that a noisy moment favours none."""
        met = [trial for trial in trials if trial.met]
        if len(met) < 2:
            return list(trials)
        rounds = np.array([[each.curve.seconds(each.width, _TIMED) for each in met] for _ in range(_TIMING_ROUNDS)])
        rounds *= np.median(rounds.sum(axis=1)) / rounds.sum(axis=1, keepdims=True)  # As if the machine were steady.
        reads = [self._read_seconds * trial.curve.depth(trial.width) for trial in met]
        seconds = dict(zip(met, (np.median(rounds, axis=0) + reads).tolist(), strict=True))
        return [replace(trial, seconds=seconds.get(trial, 0.0)) for trial in trials]

    def _narrowest(self, index: Index, curve: RecallCurve, low: int, start: int, high: int) -> Trial:
        aim = self._target + 0.15 * (1 - self._target)  # About what the lower bound will ask for.
        width = curve.narrowest(lambda measurement: measurement.recalls.mean() >= aim, aim, low, start, high)
        return Trial(index, curve, width, curve.recall(width) >= aim)

    def _priced(self, trials: list[Trial]) -> list[Trial]:
        """Trials of one index, deepest first. They differ by less than timings do, so steps and reranks are priced."""
        if len(trials) < 2:
            return trials
        deep, width = trials[0].curve, trials[0].width
        shallow = RecallCurve(deep.scope, deep.samples, 0.0, deep.hardness)
        whole, least = np.min([[each.seconds(width, _TIMED) for each in (deep, shallow)] for _ in range(2)], axis=0)
        a_row = max(whole - least, 0) / max(deep.depth(width) - self._request.tuned_k, 1)
        a_step = max(whole - a_row * deep.depth(width), 0) / deep.spent(width)
        a_row += self._read_seconds
        return [replace(each, seconds=a_step * each.spent + a_row * each.curve.depth(each.width)) for each in trials]
