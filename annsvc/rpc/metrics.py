"""Prometheus metrics. Calls are counted as they end; what concerns collections is read at each scrape."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, get_args

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from annsvc.api import Collection
from annsvc.errors import Error, FailedPrecondition, NotFound
from annsvc.rpc import network
from annsvc.rpc.gate import Gate, Observer
from annsvc.runtime import consistency
from annsvc.types import CollectionInfo, RecallPoint, Verdict

_log = logging.getLogger("annsvc")
_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


def _latest(read: Callable[[RecallPoint], float]) -> Callable[[CollectionInfo], float | None]:
    return lambda info: read(info.history[-1]) if info.history else None


def _age(info: CollectionInfo) -> float | None:
    return None if info.measured_at is None else max(time.time() - info.measured_at, 0.0)


# name: (help, its value or None for no sample)
_GAUGES: dict[str, tuple[str, Callable[[CollectionInfo], Any]]] = {
    "rows": ("Live rows.", lambda info: info.count),
    "fresh_rows": ("Rows in no segment yet, which are scanned exactly.", lambda info: info.fresh_rows),
    "dead_rows": ("Deleted or replaced rows that await compaction.", lambda info: info.dead_rows),
    "segments": ("Index segments.", lambda info: info.segments),
    "index_bytes": ("What search holds in RAM, the mapped originals aside.", lambda info: info.index_bytes),
    "disk_bytes": ("The size of the collection's files.", lambda info: info.disk_bytes),
    "generation": ("The number of the live generation.", lambda info: info.index and info.index.generation),
    "target_recall": ("The recall that the collection is set to hold.", lambda info: info.target_recall),
    "target_k": ("The k at which that recall is meant.", lambda info: info.k),
    "max_index_bytes": ("The bound on index_bytes.", lambda info: info.max_index_bytes),
    "tuned_recall": ("The recall measured when the index was built.", lambda info: info.index and info.index.recall),
    "live_recall": ("The recall of recent queries, rechecked exactly.", lambda info: info.live_recall),
    "live_recall_low": ("The lower end of live recall's latest 95% interval.", _latest(lambda point: point.recall_low)),
    "live_recall_high": ("The upper end of that interval.", _latest(lambda point: point.recall_high)),
    "live_queries": ("The rechecked queries that live recall rests on.", lambda info: info.live_queries),
    "live_recall_age_seconds": ("The time since live recall was last measured.", _age),
    "live_width": ("The mean search effort of those queries.", _latest(lambda point: point.width)),
    "live_query_seconds": ("The median time that the engine took for one.", _latest(lambda point: point.query_seconds)),
    "drift": ("1 if new rows no longer look like those of the fit.", lambda info: info.drift),
    "drift_ratio": ("The residual energy of new rows over that of the fit.", lambda info: info.drift_ratio),
}
_GAUGES_BY_K = {  # name: (help, the field of `RecallAtK`)
    "recall_at_k": ("The live recall of the queries with one k.", "recall"),
    "recall_at_k_low": ("The lower end of its 95% interval.", "recall_low"),
    "recall_at_k_high": ("The upper end of that interval.", "recall_high"),
    "recall_at_k_queries": ("The rechecked queries that it rests on.", "queries"),
}


class _Collections(Collector):
    def __init__(self, gate: Gate, open_collections: Callable[[], list[Collection]]) -> None:
        self._gate, self._open_collections = gate, open_collections

    def collect(self) -> Iterator[GaugeMetricFamily]:
        yield GaugeMetricFamily("annsvc_serving", "1 unless the server is starting or stopping.", self._gate.open)
        yield GaugeMetricFamily("annsvc_calls_in_flight", "Calls and streams under way.", self._gate.in_flight)
        if self._gate.open:
            with consistency.demanding(consistency.Consistency(max_staleness=math.inf)):  # A scrape asks no bucket.
                yield from list(self._of_collections())

    def _of_collections(self) -> Iterator[GaugeMetricFamily]:
        count = len(self._gate.database.list_collections())
        yield GaugeMetricFamily("annsvc_collections", "The collections, open or not.", count)
        gauges = {name: _family(name, text) for name, (text, _) in _GAUGES.items()}
        by_k = {field: _family(name, text, "k") for name, (text, field) in _GAUGES_BY_K.items()}
        verdicts = _family("verdict", "1 for the verdict on whether queries reach the target, else 0.", "verdict")
        healthy = _family("collection_healthy", "0 if the collection has a problem or cannot be read.")
        jobs = _family("jobs", "Jobs that are queued or running.", "state")
        for name, info in self._infos():
            if info is None:
                healthy.add_metric([name], 0)
                continue
            healthy.add_metric([name], not info.problem)
            for metric, (_, read) in _GAUGES.items():
                if (value := read(info)) is not None:
                    gauges[metric].add_metric([name], value)
            for verdict in get_args(Verdict):
                verdicts.add_metric([name, verdict], verdict == info.verdict)
            for each in info.recall_by_k:
                for field, family in by_k.items():
                    family.add_metric([name, str(each.k)], getattr(each, field))
            for state in ("queued", "running"):
                jobs.add_metric([name, state], sum(job.state == state for job in info.jobs))
        yield from (*gauges.values(), *by_k.values(), verdicts, healthy, jobs)

    def _infos(self) -> Iterator[tuple[str, CollectionInfo | None]]:
        """Of each collection that is open, or that a call has failed to open; None if it cannot be read."""
        opened, unreadable = {each.name: each for each in self._open_collections()}, self._gate.unreadable
        for name in sorted({*opened, *unreadable.copy()}):
            try:
                yield name, (opened.get(name) or self._gate.database.collection(name)).info()
                unreadable.discard(name)
            except NotFound:  # Dropped since.
                unreadable.discard(name)
            except Exception as error:
                _log.log(logging.DEBUG if isinstance(error, Error) else logging.ERROR, "%s: %s", name, error)
                yield name, None


class _Replica(Collector):
    def __init__(self, database: Any, registry: prometheus.CollectorRegistry) -> None:
        self._database = database
        text = "The time that commits to the bucket took, lost races included."
        commits = prometheus.Histogram("annsvc_commit_seconds", text, registry=registry, buckets=_BUCKETS)
        database.bucket.meter.on_commit = commits.observe

    def collect(self) -> Iterator[GaugeMetricFamily | CounterMetricFamily]:
        bucket, lags = self._database.bucket, _family("lag_seconds", "How long reads have waited for a newer commit.")
        for name, seconds in self._database.lags().items():
            lags.add_metric([name], seconds)
        requests = CounterMetricFamily("annsvc_bucket_requests", "Requests to the bucket.", labels=["kind"])
        for kind in ("get", "put", "list", "delete"):
            requests.add_metric([kind], bucket.meter.requests[kind])
        yield from (lags, requests)
        yield CounterMetricFamily("annsvc_commit_conflicts", "Commits that lost a race.", bucket.meter.conflicts)
        yield GaugeMetricFamily("annsvc_bucket_reachable", "0 while the bucket fails or is silent.", not bucket.problem)


def _family(name: str, text: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"annsvc_{name}", text, labels=["collection", *labels])


def _call_observer(registry: prometheus.CollectorRegistry) -> Observer:
    histogram = prometheus.Histogram(
        "annsvc_call_seconds", "The time that calls took.", ["method", "code"], registry=registry, buckets=_BUCKETS
    )
    series = cache(histogram.labels)  # Finding a series costs more than adding to it.
    return lambda method, code, seconds: series(method, code).observe(seconds)


@contextmanager
def exported(address: str, gate: Gate, open_collections: Callable[[], list[Collection]]) -> Iterator[str]:
    """Serve the metrics over HTTP, and give the address that was bound."""
    prometheus.disable_created_metrics()
    registry = prometheus.CollectorRegistry()
    prometheus.ProcessCollector(registry=registry)
    registry.register(_Collections(gate, open_collections))
    if gate.is_replica:
        registry.register(_Replica(gate.database, registry))
    gate.observer = _call_observer(registry)
    host, port = network.split_address(address)
    try:
        server, _ = prometheus.start_http_server(port, host, registry)
    except OSError as error:
        raise FailedPrecondition(f"cannot serve metrics on {address}: {error}") from None
    try:
        yield network.with_port(address, server.server_port)
    finally:
        server.shutdown()
        server.server_close()
