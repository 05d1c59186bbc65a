"""The protocol of replicas, run on a simulated clock over a store that misbehaves. A seed fixes the whole run.

The followers, the log and the clean-up are the real ones. Their machine is a list of the writes that it has applied.
"""

import heapq
import itertools
import json
import random
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from types import SimpleNamespace
from unittest import mock

import greenlet

from annsvc.bucket import bucket, cleanup, follower, ledger, log
from annsvc.bucket.follower import Follower, Proposal
from annsvc.bucket.ledger import Call
from annsvc.bucket.log import Behind, Log
from annsvc.bucket.objects import Object
from annsvc.errors import Error, FailedPrecondition, Unavailable

_EPOCH = 1_800_000_000
_PATIENCE = 1.5  # Of a client, before it tries another server.
_LONGEST_TURN = 3.0  # That a write may wait for, over a sound store whose requests take 0.1 s.


class World:
    """Greenlets that run in the order of simulated time."""

    def __init__(self, seed):
        self.chance, self.now = random.Random(seed), 0.0
        self._due, self._order, self._main, self._tasks = [], itertools.count(), greenlet.getcurrent(), []

    def start(self, work, *arguments, after=0.0):
        self._tasks.append(task := greenlet.greenlet(lambda: work(*arguments), self._main))
        heapq.heappush(self._due, (self.now + after, next(self._order), task))
        return task

    def sleep(self, seconds):
        heapq.heappush(self._due, (self.now + seconds, next(self._order), greenlet.getcurrent()))
        self._main.switch()

    def wait_for(self, condition, seconds=float("inf")):
        until, step = self.now + seconds, 0.01
        while not condition() and self.now < until:
            self.sleep(step := min(1.5 * step, 20 if seconds == float("inf") else 0.1))

    def run(self):
        try:
            while self._due:
                self.now, _, task = heapq.heappop(self._due)
                task.switch()
                assert self.now < 1e6, "the run does not end"
        finally:
            for task in self._tasks:
                with suppress(Exception):
                    task.throw()

    def patches(self):
        clock = SimpleNamespace(monotonic=lambda: self.now, time=lambda: _EPOCH + self.now, sleep=self.sleep)
        tokens = SimpleNamespace(
            token_bytes=self.chance.randbytes, token_hex=lambda size: self.chance.randbytes(size).hex()
        )
        yield from (mock.patch.object(module, "time", clock) for module in (bucket, follower, ledger))
        yield from (mock.patch.object(module, "secrets", tokens) for module in (bucket, follower, ledger, log))
        yield mock.patch.object(follower, "random", self.chance)


class Store:
    def __init__(self, world):
        self.world, self.objects, self._versions = world, {}, itertools.count(1)
        self.faults = 0.0  # The chance of each fault, at each request.
        self.latency, self.has_lock = (0.002, 0.05), True

    def get(self, key):
        return self.objects.get(key)

    def put(self, key, data):
        self.objects[key] = Object(data, next(self._versions))

    def put_if(self, key, data, version):
        if is_met := self.objects.get(key, Object(b"", None)).version == version:
            if not self.has_lock:
                self.world.sleep(0.06)
            self.put(key, data)
        return is_met

    def list(self, folder, after=""):
        names = (key.removeprefix(f"{folder}/") for key in self.objects if key.startswith(f"{folder}/"))
        return sorted(name for name in names if name > after)

    def delete(self, keys):
        for key in keys:
            self.objects.pop(key, None)


class Network:
    """One server's way to the store. The server may be paused on either leg of a request."""

    def __init__(self, store):
        self._store, self._world, self._paused_until = store, store.world, 0.0

    def __getattr__(self, name):
        return lambda *arguments: self._request(getattr(self._store, name), *arguments)

    def _happens(self, weight=1.0):
        return self._world.chance.random() < weight * self._store.faults

    def _travel(self):
        world = self._world
        if self._happens(0.5):
            self._paused_until = world.now + world.chance.choice([2, 5, 20, 20, 1500])
        world.sleep(max(self._paused_until - world.now, 0) + world.chance.uniform(*self._store.latency))

    def _request(self, act, *arguments):
        self._travel()
        if self._happens():  # A copy arrives much later.
            self._world.start(act, *arguments, after=self._world.chance.choice([0.1, 3, 30]))
        if self._happens(0.5):
            raise Unavailable("the request was lost")
        answer = act(*arguments)
        self._travel()
        if self._happens():  # The answer is lost, and the client's library sends the request again.
            return self._request(act, *arguments)
        if self._happens(0.5):
            raise Unavailable("the answer was lost")
        return answer


class Bucket(bucket.Bucket):
    def __init__(self, store):
        super().__init__(Network(store), "sim://")
        self._world = store.world

    def map(self, request, items):
        outcomes = {}

        def run(at):
            try:
                outcomes[at] = request(items[at])
            except (Error, Behind) as error:
                outcomes[at] = error

        for at in range(1, len(items)):
            self._world.start(run, at)
        if items:
            run(0)
        self._world.wait_for(lambda: len(outcomes) == len(items))
        for outcome in outcomes.values():
            if isinstance(outcome, Exception):
                raise outcome
        return [outcomes[at] for at in range(len(items))]


class Machine:
    def __init__(self, log, seen):
        self._log, self._seen, self.writes, self._position = log, seen, [], -1

    def position(self):
        return self._position

    def reach(self):
        return 4

    def load(self, checkpoint):
        self._set([write for name in checkpoint.files for write in self._log.download(checkpoint, name)[0]])
        self._position = checkpoint.position

    def apply(self, entry):
        if entry.parts and entry.number > self._position:
            self._set(self.writes + json.loads(bytes(entry.parts[0])))
            self._position = entry.number

    def _set(self, writes):
        self.writes = writes
        self._seen.append(writes)


@dataclass(eq=False)
class Request:
    write: str
    name: str
    outcome: object = None


class Server:
    def __init__(self, run):
        self._run, self._world, self.inbox = run, run.world, []
        self.log, self._task = Log(Bucket(run.store), "log"), None
        self.machine = Machine(self.log, run.seen)
        self.follower = Follower(self.log, self.machine)

    def send(self, request):
        self.inbox.append(request)
        if self._task is None or self._task.dead:
            self._task = self._world.start(self._serve)

    def _serve(self):
        chance = self._world.chance
        while self.inbox:
            self._commit(self.inbox[:] if self._run.is_busy else self.inbox[: chance.randint(1, 3)])
            with suppress(Unavailable):
                if self._run.store.faults and chance.random() < 0.4:
                    chance.choice([self._checkpoint, self._checkpoint, self.follower.follow, self._restart])()

    def _commit(self, requests):
        calls = {Call.of(request.name, request.write): request for request in requests}

        def propose(some):
            outcomes = {call: len(self.machine.writes) + at for at, call in enumerate(some)}
            return Proposal(outcomes, parts=[json.dumps([calls[call].write for call in some]).encode()])

        try:
            outcomes = self.follower.commit(list(calls), propose)
        except (Unavailable, FailedPrecondition) as error:
            outcomes = dict.fromkeys(calls, error)
        for call, outcome in outcomes.items():
            calls[call].outcome = outcome
            self.inbox.remove(calls[call])

    def _checkpoint(self):
        self.follower.follow()
        base, draft, writes = self.follower.ledger.checkpoint, self.follower.draft(), self.machine.writes
        kept = base.files if self._world.chance.random() < 0.7 else []
        new = self.log.upload(base.number, writes[base.content["size"] if kept else 0 :])
        self.follower.publish(replace(draft(), content={"size": len(writes)}, files=[*kept, new]))
        self._world.start(self._run.clean_up, after=self._world.chance.uniform(0, 1))

    def _restart(self):
        if self._world.chance.random() < 0.5:
            self.machine = Machine(self.log, self._run.seen)
        self.follower = Follower(self.log, self.machine)


class Run:
    """Most seeds give a faulty store. One in ten gives busy servers on a sound one, and one in twenty a broken one."""

    def __init__(self, seed):
        self.world = World(seed)
        self.store, self.seen, self.acknowledged, self.longest_wait = Store(self.world), [], {}, 0.0
        self.is_busy, self.is_broken = seed % 10 == 1, seed % 20 == 2
        self.floor = 0

    def clean_up(self):
        with suppress(Unavailable):
            cleanup.trim(Log(self._cleaner, "log"), _EPOCH + self.world.now - self.world.chance.choice([0, 0, 2]))

    def _client(self, number, servers):
        world, at = self.world, number % len(servers)
        for turn in range(25 if self.is_busy else 7):
            is_named, started = world.chance.random() < 0.7, world.now
            name = f"{int((_EPOCH + world.now) * 1000)}-{world.chance.getrandbits(64):016x}" * is_named
            for _ in range(6 if is_named else 1):
                servers[at].send(request := Request(f"{number}.{turn}", name))
                world.wait_for(lambda: request.outcome is not None, 60 if self.is_busy else _PATIENCE)
                if isinstance(request.outcome, int):
                    self.acknowledged[request.write] = request.outcome
                    break
                at = world.chance.randrange(len(servers))
            self.longest_wait = max(self.longest_wait, world.now - started)
            if self.store.faults:
                world.sleep(world.chance.choice([0, 0, 0.3, 2, 2, 700 * (world.chance.random() < 0.2)]))

    def _main(self):
        world, store = self.world, self.store
        self._cleaner, servers = Bucket(store), [Server(self) for _ in range(3)]
        store.has_lock = not self.is_broken
        try:
            servers[0].log.create()
            for each in (self._cleaner, *(server.log.bucket for server in servers)):
                each.check_conditions()
        except FailedPrecondition:
            assert self.is_broken, "a sound store was refused"
            return
        if self.is_busy:
            store.latency = 0.049, 0.051
        elif not self.is_broken:
            store.faults = world.chance.choice([0.01, 0.03, 0.08])
        clients = [world.start(self._client, number, servers) for number in range(6 if self.is_busy else 4)]
        world.wait_for(lambda: all(client.dead for client in clients))
        store.faults = 0.0
        world.sleep(20_000)
        assert not any(server.inbox for server in servers), "a server is stuck"
        servers.append(Server(self))
        for server in servers:
            server.follower.follow()
        self.floor = servers[0].log.root().floor
        self._check([server.machine.writes for server in servers])

    def _check(self, replicas):
        final = replicas[0]
        assert all(writes == final for writes in replicas), "the replicas differ"
        assert len(set(final)) == len(final), "a write was applied twice"
        for write, place in self.acknowledged.items():
            assert final[place : place + 1] == [write], "an acknowledged write was lost, or moved"
        assert all(writes == final[: len(writes)] for writes in self.seen), "a replica held a write that was undone"
        assert not self.is_busy or self.longest_wait < _LONGEST_TURN, "a server starved"


def simulate(seed):
    """Raises if the run breaks a promise. Returns it otherwise."""
    run = Run(seed)
    with ExitStack() as stack:
        for patch in run.world.patches():
            stack.enter_context(patch)
        run.world.start(run._main)
        run.world.run()
    return run


def _untagged(self, call, settled=ledger.Ledger.settled):
    return settled(self, call) if call.is_named else None


def _unnamed(name, subject, of=Call.of):
    return of("", subject)


def _never_too_old(self, call, settled=ledger.Ledger.settled):
    return None if isinstance(outcome := settled(self, call), FailedPrecondition) else outcome


# For each guard, what takes it away.
WITHOUT = {
    "reading an entry back": lambda: mock.patch.object(ledger.Ledger, "settled", _untagged),
    "the floor": lambda: mock.patch.object(Log, "check_floor", lambda self, _: replace(self.root(), floor=0)),
    "the floor after a put": lambda: mock.patch.object(Log, "append", _blind_append),
    "the names of calls": lambda: mock.patch.object(Call, "of", _unnamed),
    "refusing a forgotten call": lambda: mock.patch.object(ledger.Ledger, "settled", _never_too_old),
    "racing the store": lambda: mock.patch.object(bucket.Bucket, "check_conditions", lambda _: None),
    "the queue": lambda: mock.patch.object(Follower, "_join_queue", lambda *_: None),
}


def _blind_append(self, entry, append=Log.append):
    with suppress(Behind):
        return append(self, entry)
    return True


def first_failure(guard, seeds):
    """The first of these seeds that fails without the guard, and how; or None."""
    with WITHOUT[guard]():
        for seed in seeds:
            try:
                simulate(seed)
            except (AssertionError, Error) as failure:
                return seed, str(failure).partition("\n")[0]
    return None
