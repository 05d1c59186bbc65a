"""The recall loop's arithmetic: whether live queries call for another effort, and which."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from annsvc.audit.recall import interval, recalls
from annsvc.engine.shards import Group
from annsvc.engine.traffic import LiveQuery, results_of
from annsvc.index.effort import Effort
from annsvc.runtime import limits, threads
from annsvc.shard.generation import Record
from annsvc.shard.view import Probe, ProbeResult, View
from annsvc.tuning.calibration import Calibration
from annsvc.tuning.curve import narrowest
from annsvc.tuning.query_classes import Factors, class_of, learned_effort

FEWEST = 20  # Queries of a class before a shortfall counts.
_RECENT = 100
_EXTREMES = {0.05: 3, 0.2: 2}  # For a share of the queries, the multiple of the allowed misses that they may have.
_APART = 0.8  # The share of the variance that lies between two clusters. Any cut of a bell curve leaves at most 0.64.
_Z_ALARM, _Z_ACCEPT = 3.0, 2.0  # Between the two lies the slack that keeps the effort from oscillating.
_LEAST_FACTOR = 0.25
_KEPT_TRUTH = 128  # The most true distances that a query keeps in memory.
_A_CLASS = 1000  # The most queries of one class that its factor is fitted to.


def queries_to_show(target: float) -> int:
    """The live queries that it takes to show that less effort would do."""
    return max(300, round(6 / max(1 - target, 1e-6)))


def _ask(views: Group[View], probes: Sequence[Probe], efforts: Sequence[Effort | None]) -> list[ProbeResult]:
    parts = views.each(lambda view: view.probe(probes, efforts))
    if len(parts) == 1:
        return parts[0]
    return [
        ProbeResult(
            np.sort(np.concatenate([each.distances for each in found]))[: probe.k], max(each.width for each in found)
        )
        for probe, *found in threads.giving_way(zip(probes, *parts, strict=True))
    ]


def truth_of(views: Group[View], sample: Sequence[LiveQuery]) -> list[np.ndarray]:
    """The true distances of each query. Only those are searched for that the rows have changed under."""
    changes = sum(views.each(lambda view: view.changes()))
    known = [query.truth if query.changes == changes else None for query in sample]
    probes = [query.probe for query, true in zip(sample, known, strict=True) if true is None]
    found = iter(_ask(views, probes, [None] * len(probes)))
    return [next(found).distances if true is None else true for true in known]


def measure(
    views: Group[View],
    sample: Sequence[LiveQuery],
    truth: Sequence[np.ndarray],
    calibration: Calibration,
    factors: Factors,
) -> list[LiveQuery]:
    """The sample, with each query's recall and width under this effort."""
    effort_of = cache(lambda k, filtered: learned_effort(calibration, factors, k, filtered))
    probes = [query.probe for query in sample]
    found = _ask(views, probes, [effort_of(probe.k, bool(probe.where)) for probe in probes])
    changes = sum(views.each(lambda view: view.changes()))
    each, sizes = np.ones(len(sample)), np.array([len(true) for true in truth])
    for size in set(sizes.tolist()):
        alike = np.flatnonzero(sizes == size).tolist()
        each[alike] = recalls(np.array([found[at].distances for at in alike]), np.array([truth[at] for at in alike]))

    def measured(query: LiveQuery, recall: float, hits: ProbeResult, true: np.ndarray) -> LiveQuery:
        first, last = (true.item(0), true.item(-1)) if len(true) else (0.0, 0.0)
        kept = true.copy() if len(true) <= _KEPT_TRUTH else None
        return query._replace(
            recall=recall, width=hits.width, nearest=first, farthest=last, changes=changes, truth=kept
        )

    return [measured(*one) for one in threads.giving_way(zip(sample, each.tolist(), found, truth, strict=True))]


def by_class(table: np.ndarray, calibration: Calibration, factors: Factors) -> dict[str, np.ndarray]:
    """The places of each class's queries. Those that a narrow filter made exact would only hide the others."""
    members: dict[str, np.ndarray] = {}
    for k in np.unique(table["k"]).tolist():
        for filtered in (False, True):
            name = class_of(k, calibration.k, filtered)
            own = (table["k"] == k) & ((table["shape"] != 0) == filtered) & ((table["width"] > 0) | (name in factors))
            members[name] = members[name] | own if name in members else own
    return {name: np.flatnonzero(own) for name, own in members.items() if own.any()}


def _features(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each query's neighbours lie, and how much nearer the first is than the last."""
    return table["farthest"], (table["farthest"] - table["nearest"]) / np.maximum(np.abs(table["farthest"]), 1e-30)


def _distinct_groups(table: np.ndarray) -> Iterator[np.ndarray]:
    """Queries that stand apart in a class: under filters of one shape, or by how near their neighbours lie."""
    for shape, size in zip(*np.unique(table["shape"], return_counts=True), strict=True):
        if shape and size >= FEWEST:
            yield np.flatnonzero(table["shape"] == shape)
    for feature in _features(table):
        order = np.argsort(feature, kind="stable")
        if FEWEST <= (size := _gap(feature[order])) <= len(order) - FEWEST:
            yield from (order[:size], order[size:])


def _extremes(table: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Where harder queries would first show, with the multiple of the allowed misses that each group may have.

    The latest are held to the target. Any traffic has some hard queries, so the mere end of a range is allowed more.
    """
    yield np.arange(len(table))[-_RECENT:], 1
    for feature in _features(table):
        order = np.argsort(feature, kind="stable")
        for share, misses in _EXTREMES.items():
            if (size := round(share * len(order))) >= FEWEST:
                yield from ((order[:size], misses), (order[-size:], misses))


def _gap(values: np.ndarray) -> int:
    """Where sorted values fall into two distinct clusters, by Otsu's criterion; or 0."""
    below, centred = np.arange(1, len(values)), values - values.mean()
    between = np.cumsum(centred)[:-1] ** 2 / (below * (len(values) - below))
    return int(between.argmax()) + 1 if between.max() > _APART * centred.var() else 0


def _no_group_is_short(table: np.ndarray, target: float, *, accepting: bool) -> bool:
    """An alarm needs proof of a shortfall. To accept an effort, a distinct group must itself reach the target."""
    each, (z_distinct, z_extreme) = table["recall"], (0.0, _Z_ACCEPT) if accepting else (_Z_ALARM, _Z_ALARM)
    distinct, extremes = threads.giving_way(_distinct_groups(table)), threads.giving_way(_extremes(table))
    return all(interval(each[group], z_distinct)[1] >= target for group in distinct) and all(
        1 - interval(each[group], z_extreme)[1] <= misses * (1 - target) for group, misses in extremes
    )


def falls_short(table: np.ndarray, target: float) -> bool:
    """Whether the queries of one class, or some group of them, clearly miss the target."""
    if len(table) < FEWEST:
        return False
    return interval(table["recall"], _Z_ACCEPT)[1] < target or not _no_group_is_short(table, target, accepting=False)


def any_falls_short(table: np.ndarray, record: Record) -> bool:
    classes = by_class(table, record.calibration, record.factors).values()
    return any(falls_short(table[places], record.calibration.target) for places in classes)


def has_surplus(sample: Sequence[LiveQuery], target: float) -> bool:
    each = np.array([query.recall for query in sample])
    return len(each) >= queries_to_show(target) and interval(each, _Z_ALARM)[0] > target + (1 - target) / 4


def _holds(table: np.ndarray, target: float) -> bool:
    # With too few queries to prove anything, half of the allowed misses are the margin.
    each, are_enough = table["recall"], len(table) >= queries_to_show(target)
    overall = interval(each)[0] >= target if are_enough else bool(each.mean() >= (1 + target) / 2)
    return overall and _no_group_is_short(table, target, accepting=True)


def fit_factors(
    views: Group[View], sample: Sequence[LiveQuery], truth: Sequence[np.ndarray], calibration: Calibration
) -> tuple[Factors, list[LiveQuery]]:
    """What each class of query needs on top of the calibration, and the sample as measured with that."""
    factors, measured = {}, measure(views, sample, truth, calibration, {})
    for name, places in by_class(results_of(measured), calibration, {}).items():
        some, true = [measured[at] for at in places[-_A_CLASS:]], [truth[at] for at in places[-_A_CLASS:]]
        if len(some) >= FEWEST and (factor := _factor_for(views, name, some, true, calibration)) != 1:
            factors[name] = factor
    return factors, measure(views, sample, truth, calibration, factors) if factors else measured


def _factor_for(
    views: Group[View], name: str, sample: Sequence[LiveQuery], truth: Sequence[np.ndarray], calibration: Calibration
) -> float:
    """The least multiple of the calibrated effort that serves these queries of one class."""
    target, table = calibration.target, results_of(sample)

    @cache
    def holds_at(percent: int) -> bool:
        return _holds(results_of(measure(views, sample, truth, calibration, {name: percent / 100})), target)

    # The tuned k has a calibration of its own, and filters that have not been seen need the margin.
    may_fall = len(sample) >= queries_to_show(target) and not sample[0].shape and name != class_of(1, 1, False)
    if not may_fall and _no_group_is_short(table, target, accepting=True) and table["recall"].mean() >= target:
        return 1.0
    return narrowest(holds_at, round(100 * _LEAST_FACTOR) if may_fall else 100, 100, 100 * limits.MAX_WIDTH) / 100
