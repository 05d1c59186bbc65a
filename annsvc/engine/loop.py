"""The recall loop's arithmetic: whether live queries call for another effort, and which."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from statistics import fmean

import numpy as np

from annsvc import limits
from annsvc.audit.recall import interval, recalls
from annsvc.engine.shards import Group
from annsvc.engine.traffic import Seen
from annsvc.index.effort import Effort
from annsvc.shard.protocol import Found, Probe, View
from annsvc.tuning.calibration import Calibration
from annsvc.tuning.gauge import narrowest
from annsvc.tuning.kinds import Factors, kind_of, learned_effort

FEWEST = 20  # Queries of a kind before a shortfall counts.
_RECENT = 100
_TAILS = {0.05: 3, 0.2: 2}  # For a share of the queries, the multiple of the allowed misses that they may have.
_APART = 0.8  # The share of the variance that lies between two clusters. Any cut of a bell curve leaves at most 0.64.
_Z_ALARM, _Z_SETTLE = 3.0, 2.0  # Between the two lies the slack that keeps the effort from oscillating.
_LEAST_FACTOR = 0.25
_A_KIND = 1000  # The most queries of one kind that its factor is fitted to.


def enough(target: float) -> int:
    """The queries that it takes to show that less effort would do."""
    return max(300, round(6 / max(1 - target, 1e-6)))


def ask(views: Group[View], probes: Sequence[Probe], efforts: Sequence[Effort | None]) -> list[Found]:
    parts = views.each(lambda view: view.probe(probes, efforts))
    if len(parts) == 1:
        return parts[0]
    return [
        Found(np.sort(np.concatenate([each.distances for each in found]))[: probe.k], max(each.width for each in found))
        for probe, *found in zip(probes, *parts, strict=True)
    ]


def truth_of(views: Group[View], sample: Sequence[Seen]) -> list[np.ndarray]:
    return [found.distances for found in ask(views, [seen.probe for seen in sample], [None] * len(sample))]


def measure(
    views: Group[View], sample: Sequence[Seen], truth: Sequence[np.ndarray], calibration: Calibration, factors: Factors
) -> list[Seen]:
    """The sample, with each query's recall and width under this effort."""
    effort_of = cache(lambda k, filtered: learned_effort(calibration, factors, k, filtered))
    probes = [seen.probe for seen in sample]
    found = ask(views, probes, [effort_of(probe.k, bool(probe.where)) for probe in probes])
    each, sizes = np.ones(len(sample)), np.array([len(true) for true in truth])
    for size in set(sizes.tolist()):  # Together, because queries wait while this thread runs Python.
        alike = np.flatnonzero(sizes == size).tolist()
        each[alike] = recalls(np.array([found[at].distances for at in alike]), np.array([truth[at] for at in alike]))
    ends = ((true.item(0), true.item(-1)) if len(true) else () for true in truth)
    return [
        Seen(seen.key, seen.probe, seen.seconds, recall, hits.width, *distances)
        for seen, recall, hits, distances in zip(sample, each.tolist(), found, ends, strict=True)
    ]


def by_kind(sample: Sequence[Seen], calibration: Calibration, factors: Factors) -> dict[str, list[int]]:
    """The places of each kind's queries. Those that a narrow filter made exact would only hide the others."""
    kinds: dict[str, list[int]] = {}
    for at, seen in enumerate(sample):
        kind = kind_of(seen.probe.k, calibration.k, bool(seen.probe.where))
        if seen.width or kind in factors:
            kinds.setdefault(kind, []).append(at)
    return kinds


def _features(sample: Sequence[Seen]) -> tuple[np.ndarray, np.ndarray]:
    """How far each query's neighbours lie, and how much nearer the first is than the last."""
    nearest, farthest = np.array([[seen.nearest for seen in sample], [seen.farthest for seen in sample]])
    return farthest, (farthest - nearest) / np.maximum(np.abs(farthest), 1e-30)


def _distinct_groups(sample: Sequence[Seen]) -> Iterator[np.ndarray]:
    """Queries that are a kind of their own: under like filters, or well apart in how near their neighbours lie."""
    if sample[0].probe.where:
        shapes = np.array([_shape(seen.probe.where) for seen in sample])
        for shape, size in zip(*np.unique(shapes, return_counts=True), strict=True):
            if size >= FEWEST:
                yield np.flatnonzero(shapes == shape)
    for feature in _features(sample):
        order = np.argsort(feature, kind="stable")
        if FEWEST <= (size := _gap(feature[order])) <= len(order) - FEWEST:
            yield from (order[:size], order[size:])


def _edges(sample: Sequence[Seen]) -> Iterator[tuple[np.ndarray, int]]:
    """Where another kind would first show, with the multiple of the allowed misses that each group may have.

    The latest are held to the target. One kind has hard queries too, so a mere tail is allowed more.
    """
    yield np.arange(len(sample))[-_RECENT:], 1
    for feature in _features(sample):
        order = np.argsort(feature, kind="stable")
        for share, misses in _TAILS.items():
            if (size := round(share * len(order))) >= FEWEST:
                yield from ((order[:size], misses), (order[-size:], misses))


def _shape(where: object) -> str:
    """A filter's fields and operators, without its values."""
    if isinstance(where, Mapping):
        return " ".join(f"{name}({_shape(part)})" for name, part in sorted(where.items()))
    return " ".join(map(_shape, where)).strip() if isinstance(where, list) else ""


def _gap(values: np.ndarray) -> int:
    """Where sorted values fall into two distinct clusters, by Otsu's criterion; or 0."""
    below, centred = np.arange(1, len(values)), values - values.mean()
    between = np.cumsum(centred)[:-1] ** 2 / (below * (len(values) - below))
    return int(between.argmax()) + 1 if between.max() > _APART * centred.var() else 0


def _no_group_is_short(sample: Sequence[Seen], target: float, *, settling: bool) -> bool:
    """An alarm needs proof of a shortfall. To settle on an effort, a distinct group must itself reach the target."""
    each = np.array([seen.recall for seen in sample])
    z_distinct, z_edge = (0.0, _Z_SETTLE) if settling else (_Z_ALARM, _Z_ALARM)
    return all(interval(each[group], z_distinct)[1] >= target for group in _distinct_groups(sample)) and all(
        1 - interval(each[group], z_edge)[1] <= misses * (1 - target) for group, misses in _edges(sample)
    )


def falls_short(sample: Sequence[Seen], target: float) -> bool:
    """Whether the queries of one kind, or some group of them, clearly miss the target."""
    if len(sample) < FEWEST:
        return False
    overall = interval(np.array([seen.recall for seen in sample]), _Z_SETTLE)[1]
    return overall < target or not _no_group_is_short(sample, target, settling=False)


def has_surplus(sample: Sequence[Seen], target: float) -> bool:
    each = np.array([seen.recall for seen in sample])
    return len(each) >= enough(target) and interval(each, _Z_ALARM)[0] > target + (1 - target) / 4


def _holds(sample: Sequence[Seen], target: float) -> bool:
    each = np.array([seen.recall for seen in sample])
    # With too few queries to prove anything, half of the allowed misses are the margin.
    overall = interval(each)[0] >= target if len(each) >= enough(target) else bool(each.mean() >= (1 + target) / 2)
    return overall and _no_group_is_short(sample, target, settling=True)


def fit_factors(
    views: Group[View], sample: Sequence[Seen], truth: Sequence[np.ndarray], calibration: Calibration
) -> tuple[Factors, list[Seen]]:
    """What each kind of query needs on top of the calibration, and the sample as measured with that."""
    factors, measured = {}, measure(views, sample, truth, calibration, {})
    for kind, places in by_kind(measured, calibration, {}).items():
        some, true = [measured[at] for at in places[-_A_KIND:]], [truth[at] for at in places[-_A_KIND:]]
        if len(some) >= FEWEST and (factor := _factor_for(views, kind, some, true, calibration)) != 1:
            factors[kind] = factor
    return factors, measure(views, sample, truth, calibration, factors) if factors else measured


def _factor_for(
    views: Group[View], kind: str, sample: Sequence[Seen], truth: Sequence[np.ndarray], calibration: Calibration
) -> float:
    """The least multiple of the calibrated effort that serves these queries of one kind."""
    target, first = calibration.target, sample[0].probe

    @cache
    def at(percent: int) -> list[Seen]:
        return measure(views, sample, truth, calibration, {kind: percent / 100})

    # The tuned k has a calibration of its own, and filters that have not been seen need the margin.
    may_fall = len(sample) >= enough(target) and not first.where and kind != kind_of(1, 1, False)
    if not may_fall and _no_group_is_short(sample, target, settling=True) and fmean(s.recall for s in sample) >= target:
        return 1.0
    low = round(100 * _LEAST_FACTOR) if may_fall else 100
    return narrowest(lambda percent: _holds(at(percent), target), low, 100, 100 * limits.MAX_WIDTH) / 100
