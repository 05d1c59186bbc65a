"""The one actor that creates and drops collections, and starts each shard on a node that holds its folder.

It keeps nothing that it cannot read again from the nodes. Ray restarts a shard's process on its own node. But a node
that returns has a new id, so for Ray its actors are gone for good, and they are started anew from here.
"""

import logging
import secrets
import threading
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from annsvc.cluster import folders
from annsvc.cluster.actor import RayShard
from annsvc.cluster.folders import Catalogue, Entry
from annsvc.engine import naming
from annsvc.errors import Error, FailedPrecondition, Unavailable
from annsvc.types import Schema

log = logging.getLogger("annsvc")
LEASE_SECONDS = 0.25  # For so long a front may believe what it was told of a name.
_NAME = "registry"
_TICK_SECONDS = 0.5
_SEARCH_SECONDS = 3  # Between looks for a missing folder, whose volume may be mounted at any time.
_NODE_SECONDS = 30
_CREATE_SECONDS = 600  # A node's first shard compiles the kernels.
_VACANT_SECONDS = 60  # A dropped shard's process is kept for so long, since a new one takes seconds to start.

_survey = ray.remote(num_cpus=0, max_retries=0)(folders.survey)


def _on(node: str) -> dict[str, Any]:
    return {"scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=False)}


def _live_nodes() -> dict[str, bool]:
    """Whether each takes new shards. In Ray, a node without CPUs is one that is meant to do no work."""
    return {node["NodeID"]: node["Resources"].get("CPU", 0) > 0 for node in ray.nodes() if node["Alive"]}


def _outcome(reference: Any, deadline: float) -> Any:
    try:
        return ray.get(reference, timeout=max(deadline - time.monotonic(), 0.01))
    except RayError as error:
        if isinstance(error, RayTaskError) and isinstance(error.cause, Error):
            return error.cause
        log.warning("%s", error)
        return Unavailable(f"a node did not answer ({type(error).__name__}); it must be running, with annsvc installed")


class Registry:
    def __init__(self, data: Path) -> None:
        self._data, self._lock = data, threading.Lock()
        self._catalogue, self._complete = Catalogue(), False
        self._entries: dict[str, Entry] = {}
        self._held: dict[str, list[str]] = {}  # The shards on each node whose catalogue is up to date.
        self._failure: Error = FailedPrecondition("the Ray cluster has no node with a CPU to hold shards")
        self._surveyed: set[str] = set()
        self._surveyed_at = self._dropped_at = 0.0
        self._creating: set[str] = set()
        self._vacant: dict[str, tuple[str, float]] = {}  # Each such actor's node, and since when.
        self._survey()
        if self._held:
            self._end(set(ray.util.list_named_actors()) - {_NAME, *self._shards()})
        self._revive()
        threading.Thread(target=self._watch, name="annsvc-registry", daemon=True).start()

    def entries(self) -> dict[str, Entry] | Error:
        return self._entries if self._held or self._entries else self._failure

    def find(self, name: str) -> Entry | Error:
        entries = self.entries()
        if isinstance(entries, Error):
            return entries
        return entries.get(name) or self._catalogue.by_alias().get(name) or naming.no_such_collection(name, {})

    def aliases(self) -> dict[str, str]:
        return {alias: entry.schema.name for alias, entry in self._catalogue.by_alias().items()}

    def set_alias(self, alias: str, name: str | None) -> Error | None:
        with self._lock:
            if refusal := naming.alias_refusal(alias, name, self._entries.keys() | self._creating, self.aliases()):
                return refusal
            if name and name not in self._entries:
                return naming.no_such_collection(name, {})
            stamp = max([time.time_ns(), *(when + 1 for _, when, _ in self._catalogue.aliases)])
            if not self._record(
                Catalogue(aliases=frozenset([(alias, stamp, self._entries[name].token if name else "")]))
            ):
                return self._failure
        time.sleep(LEASE_SECONDS)  # By then no front believes what it was told before.
        return None

    def create(self, schema: Schema, count: int) -> Entry | Error:
        with self._lock:
            if refusal := naming.name_refusal(schema.name, self._entries.keys() | self._creating, self.aliases()):
                return refusal
            if self._surveyed != _live_nodes().keys():
                self._survey()
            if not (actors := self._place(count)):
                return self._failure
            self._creating.add(schema.name)
        entry = Entry(f"{time.time_ns():016x}{secrets.token_hex(4)}", schema, tuple(actors))
        failure = _first_error((actor.create.remote(entry) for actor in actors.values()), _CREATE_SECONDS)
        # No front may still take this name for a collection that was dropped.
        time.sleep(max(0.0, self._dropped_at + LEASE_SECONDS - time.monotonic()))
        with self._lock:
            self._creating.remove(schema.name)
            if failure is None and self._record(Catalogue(frozenset([entry]))):
                return entry
            self._end(entry.shards)
            self._record(Catalogue(dropped=frozenset([entry.token])))
            return failure or self._failure

    def drop(self, name: str) -> Error | None:
        with self._lock:
            if isinstance(entry := self.find(name), Error):
                return entry
            if entry.schema.name != name:
                return naming.no_such_collection(name, self.aliases())
            nodes = {shard: holders[0] for shard in entry.shards if len(holders := self._holders(shard)) == 1}
            if not self._record(Catalogue(dropped=frozenset([entry.token]))):
                return self._failure
            self._dropped_at = time.monotonic()
            emptied = {shard: actor.drop.remote() for shard in entry.shards if (actor := _running(shard))}
            for shard, reference in emptied.items():
                if _outcome(reference, self._dropped_at + _NODE_SECONDS) is None and shard in nodes:
                    self._vacant[shard] = nodes[shard], time.monotonic()
                else:
                    self._end([shard])
                    self._surveyed.clear()  # So that its folder is removed.
            return None

    def _record(self, change: Catalogue) -> bool:
        """Whether some node has stored the change."""
        self._survey(change)
        return bool(self._held)

    def _survey(self, change: Catalogue | None = None) -> None:
        """Bring every node's catalogue and ours to the same state, and learn which folders lie where."""
        known = self._catalogue.merge(change or Catalogue())
        nodes, deadline = _live_nodes(), time.monotonic() + _NODE_SECONDS
        sent = {node: _survey.options(**_on(node)).remote(self._data, known) for node in nodes if nodes[node]}
        held, merged = {}, self._catalogue
        for node, reference in sent.items():
            outcome = _outcome(reference, deadline)
            if isinstance(outcome, Error):
                log.error("node %s: %s", node, outcome)
                self._failure = outcome
            else:
                merged, held[node] = merged.merge(outcome[0]), outcome[1]
        self._catalogue, self._entries, self._held = merged, merged.by_name(), held
        self._surveyed, self._surveyed_at = set(nodes), time.monotonic()
        self._complete = len(held) == len(sent)
        if held and merged != known:  # One node knew what the others may not.
            self._survey()

    def _shards(self) -> list[str]:
        return [shard for entry in self._entries.values() for shard in entry.shards]

    def _holders(self, shard: str) -> list[str]:
        return [node for node, shards in self._held.items() if shard in shards]

    def _place(self, count: int) -> dict[str, Any]:
        """Vacant actors, spread evenly over the nodes, with any remainder on those that hold the fewest shards."""
        nodes = sorted(self._held, key=lambda node: len(self._held[node]))
        actors = {}
        for number in range(count if nodes else 0):
            node = nodes[number % len(nodes)]
            name = next((name for name, (where, _) in self._vacant.items() if where == node), "")
            actor = _running(name) if self._vacant.pop(name, None) else None
            name = name if actor else secrets.token_hex(8)
            actors[name] = actor or self._start(name, node, vacant=True)
        return actors

    def _start(self, shard: str, node: str, *, vacant: bool) -> Any:
        return RayShard.options(name=shard, lifetime="detached", **_on(node)).remote(self._data, shard, vacant)

    def _end(self, shards: Iterable[str]) -> None:
        for shard in list(shards):
            self._vacant.pop(shard, None)
            if actor := _running(shard):
                ray.kill(actor)

    def _missing(self) -> set[str]:
        return set(self._shards()) - set(ray.util.list_named_actors())

    def _revive(self) -> None:
        started: Counter[str] = Counter()
        for shard in self._missing():
            if holders := self._holders(shard):  # Several, if they share a volume.
                node = min(holders, key=started.__getitem__)
                started[node] += 1
                self._start(shard, node, vacant=False)

    def _watch(self) -> None:
        while True:
            time.sleep(_TICK_SECONDS)
            try:
                with self._lock:
                    self._tick()
            except Exception:
                log.exception("the registry could not look after the shards, and will try again")

    def _tick(self) -> None:
        now = time.monotonic()
        self._end(shard for shard, (_, since) in self._vacant.items() if now - since > _VACANT_SECONDS)
        overdue = now - self._surveyed_at > _SEARCH_SECONDS and (not self._complete or self._missing())
        if overdue or self._surveyed != _live_nodes().keys():
            self._survey()
            self._revive()


def _running(shard: str) -> Any:
    try:
        return ray.get_actor(shard)
    except ValueError:
        return None


def _first_error(references: Iterable[Any], seconds: float) -> Error | None:
    deadline = time.monotonic() + seconds
    outcomes = [_outcome(reference, deadline) for reference in list(references)]
    return next((outcome for outcome in outcomes if isinstance(outcome, Error)), None)


def find_or_start(data: Path) -> Any:
    """Ray sees to it that the name has one holder. It lives on the head, which the cluster cannot outlive anyway."""
    remote = ray.remote(num_cpus=0, max_restarts=-1, max_concurrency=32, enable_task_events=False)(Registry)
    head = {"node:__internal_head__": 0.001}
    return remote.options(name=_NAME, lifetime="detached", get_if_exists=True, resources=head).remote(data)
