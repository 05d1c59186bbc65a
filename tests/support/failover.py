"""Three real servers on one bucket, and clients that keep count of what they were promised while those fail."""

import itertools
import random
import shutil
import signal
import threading
import time
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager

import numpy as np

import annsvc
from tests.support.object_store import BUCKET, free_ports
from tests.support.server import running_server

DIM, _IDS_EACH = 16, 300


class Fleet:
    """Each server keeps its address and its cache through restarts."""

    def __init__(self, store, folder, size=3, arguments=(), variables=None):
        self.url, self._folder = f"s3://{BUCKET}/{folder.name}", folder
        self.addresses = [f"127.0.0.1:{port}" for port in free_ports(size)]
        self.servers, self._stacks = [None] * size, [ExitStack() for _ in range(size)]
        self._arguments, self._variables = arguments, store.variables | (variables or {})

    def start(self, number):
        arguments = "--bucket", self.url, "--listen", self.addresses[number], *self._arguments
        server = running_server(self._folder / f"cache{number}", *arguments, env=self._variables)
        self.servers[number] = self._stacks[number].enter_context(server)

    def stop(self, number, *, kill=False, lose_cache=False):
        if kill:
            self.servers[number].kill()
        self._stacks[number].close()
        if lose_cache:
            shutil.rmtree(self._folder / f"cache{number}")

    def __enter__(self):
        try:
            for number in range(len(self.servers)):
                self.start(number)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for server, stack in zip(self.servers, self._stacks, strict=True):
            if server:
                server.process.send_signal(signal.SIGCONT)
            stack.close()


def _vector(key, version):
    return np.random.default_rng([key, version]).normal(size=(1, DIM))


class Client:
    """It alone writes its ids, so it knows what each may hold: one version, or several after a call that failed."""

    def __init__(self, number, load):
        self.thread = threading.Thread(target=self._run, daemon=True)
        self._load, self._chance = load, random.Random(number)
        self.possible = {key: {None} for key in range(number * _IDS_EACH, (number + 1) * _IDS_EACH)}
        addresses = load.addresses[number % len(load.addresses) :] + load.addresses[: number % len(load.addresses)]
        self.db = annsvc.connect(addresses, timeout=load.timeout)
        self._items = self.db.collection("items")

    def _run(self):
        for version in itertools.count(1):
            if self._load.stop.wait(self._load.pause):
                return
            key, kind = self._chance.choice(list(self.possible)), self._chance.random()
            step = self._upsert if kind < 0.4 else self._delete if kind < 0.5 else self._query
            for each in (step, self._get):
                self._load.timed(each, key, version)

    def _upsert(self, key, version):
        self.possible[key].add(version)
        self._items.upsert([key], _vector(key, version), [{"version": version}])
        self.possible[key] = {version}

    def _delete(self, key, _):
        before = self.possible[key]
        self.possible[key] = before | {None}
        count, self.possible[key] = self._items.delete([key]), {None}
        assert count in {int(each is not None) for each in before}, f"deleting {key} counted {count} rows"

    def _query(self, key, version):
        self._items.query(_vector(key, version), 5)

    def _get(self, key, _):
        self.check(key, self._items.get([key]))

    def check(self, key, rows):
        version = rows.metadata[0]["version"] if len(rows) else None
        assert version in self.possible[key], f"{key} has version {version}, not one of {self.possible[key]}"
        assert version is None or np.allclose(rows.vectors, _vector(key, version)), f"{key} has another's vector"


class Load:
    def __init__(self, addresses, clients=4, pause=0.02, timeout=60):
        self.addresses, self.pause, self.timeout, self.stop = addresses, pause, timeout, threading.Event()
        self.calls, self.wrong, self.failures, self.longest = Counter(), [], [], 0.0
        self.slow = []
        self._outages = 0  # Odd while there is one.
        with annsvc.connect(addresses) as db:
            items = db.create_collection("items", DIM)
            items.upsert(np.arange(-5000, 0), np.random.default_rng(0).normal(size=(5000, DIM)))
            items.reindex("pca", 8)
        self.clients = [Client(number, self) for number in range(clients)]

    def timed(self, step, *arguments):
        outages, started, failure = self._outages, time.monotonic(), None
        try:
            step(*arguments)
            self.calls[step.__name__.strip("_")] += 1
        except AssertionError as error:
            self.wrong.append(str(error))
        except Exception as error:
            failure = repr(error)
        if outages == self._outages and not outages % 2:
            self.longest = max(self.longest, seconds := time.monotonic() - started)
            self.slow += [f"{step.__name__.strip('_')} took {seconds:.1f} s, from {time.time() - seconds:.1f}"] * (
                seconds > 4
            )
            self.failures += [failure] * bool(failure)

    def progress(self, calls=20):
        """Wait until the clients have got so many more answers to writes."""
        wanted, deadline = self.calls["upsert"] + calls, time.monotonic() + 120
        while self.calls["upsert"] < wanted:
            assert time.monotonic() < deadline, f"no write gets through: {self.failures[-3:]}"
            time.sleep(0.02)

    @contextmanager
    def outage(self):
        """Calls may fail or wait meanwhile. They still may not lose anything."""
        self._outages += 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", annsvc.StaleWarning)
            yield
            self.progress()
        self._outages += 1

    def __enter__(self):
        for client in self.clients:
            client.thread.start()
        return self

    def __exit__(self, *_):
        self.stop.set()
        for client in self.clients:
            client.thread.join()
            client.db.close()

    def verify(self):
        """Every server, asked alone, holds what was acknowledged, and the same as the others."""
        contents = []
        for address in self.addresses:
            with annsvc.connect(address, max_staleness=0) as db:
                items = db.collection("items")
                contents.append(
                    {
                        key: fields
                        for rows in items.scan()
                        for key, fields in zip(rows.ids.tolist(), rows.metadata, strict=True)
                    }
                )
            for client in self.clients:
                for key, possible in client.possible.items():
                    if (version := contents[-1].get(key, {}).get("version")) not in possible:
                        self.wrong.append(f"{address} has version {version} of {key}, not one of {possible}")
        if any(each != contents[0] for each in contents) or sum(key < 0 for key in contents[0]) != 5000:
            self.wrong.append("the servers differ, or lack the first rows")


def kill_or_freeze(fleet, load, number, frozen_seconds):
    """A freeze for so long, or else a kill. It returns once that server serves again."""
    if frozen_seconds:
        fleet.servers[number].process.send_signal(signal.SIGSTOP)
        time.sleep(frozen_seconds)
        fleet.servers[number].process.send_signal(signal.SIGCONT)
    else:
        fleet.stop(number, kill=True)
        fleet.start(number)
    load.progress()


def rolling_restart(fleet, load):
    for number in range(len(fleet.servers)):
        fleet.stop(number)
        fleet.start(number)
        load.progress()


def restart_store(store, load):
    with load.outage():
        store.kill()
        time.sleep(1)
        store.start()


def lose_every_cache(fleet, load):
    with load.outage():
        for number in range(len(fleet.servers)):
            fleet.stop(number, kill=True, lose_cache=True)
        for number in range(len(fleet.servers)):
            fleet.start(number)
