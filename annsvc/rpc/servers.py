"""A client's servers: which to ask next, which to avoid, and which have frozen.

A dead server fails its calls at once, but a frozen one keeps them waiting. So while a call waits, a thread asks the
health service. Pings would do as well, but servers and proxies hang up on a client that pings every second.
"""

import itertools
import math
import random
import threading
from collections.abc import Collection, Sequence
from time import monotonic
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from annsvc.rpc.link import Headers, Link
from annsvc.rpc.sessions import Sessions

# A call to a frozen server moves on after the sum of these two, which leaves the next server time to answer within 5 s.
SUSPECT_SECONDS, PROBE_SECONDS = 0.75, 2.0
# A server that failed is left alone for the first, and for twice as long whenever it soon fails again.
AVOID_SECONDS, _MOST_AVOID_SECONDS, _FORGIVE_SECONDS = 0.5, 4.0, 30.0
# A lone caller's reads stay with a server for so long. Changing at every query made them 1.3 times as slow.
STAY_SECONDS = 0.05
_TICK_SECONDS, _PROBE_EVERY_SECONDS, _UNUSED_SECONDS = 0.1, 0.5, 10.0


class Server:
    def __init__(self, link: Link, credentials: Headers) -> None:
        self.link, self.sessions = link, Sessions(link, credentials)
        self.waits: list[float] = []  # When each call that now waits for it began to.
        self.heard_at = self.failed_at = -math.inf
        self.avoided = self.frozen = False
        self.avoid_seconds = 0.0

    def avoid(self) -> None:
        """Send it no call that another server could take, until it has had a while and says that it serves."""
        now = monotonic()
        if not self.avoided:
            again = now - self.failed_at < _FORGIVE_SECONDS
            self.avoid_seconds = min(2 * self.avoid_seconds, _MOST_AVOID_SECONDS) if again else AVOID_SECONDS
        self.failed_at, self.avoided = now, True


class Servers:
    def __init__(self, links: Sequence[Link], credentials: Headers) -> None:
        self.all = [Server(link, credentials) for link in links]
        self._turns = itertools.count(random.randrange(len(links)))
        self._writer = self.all[0]  # So clients with the same list write through the same server.
        self._reader, self._stay_until = self.all[0], -math.inf
        self.only = self.all[0] if len(links) == 1 else None
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._watching = False

    def choose(self, steady: bool, tried: Collection[Server] = ()) -> Server | None:
        """The next server that is worth trying. Those for `steady` calls stay the same until it fails."""
        if self.only:
            return None if tried else self.only
        reader, now = self._reader, monotonic()
        if now < self._stay_until and not (steady or tried or reader.waits or reader.avoided):
            return reader
        if good := [server for server in self.all if not server.avoided and server not in tried]:
            if not steady:
                reader = good[next(self._turns) % len(good)]
                self._reader, self._stay_until = reader, now + STAY_SECONDS
                return reader
            if self._writer.avoided:
                self._writer = good[0]
            return self._writer if self._writer in good else good[0]
        awake = [server for server in self.all if not server.frozen] or self.all
        return min((server for server in awake if server not in tried), key=lambda each: each.failed_at, default=None)

    def begin_wait(self, server: Server) -> float:
        """Give the result to `server.waits.remove` once the wait is over."""
        server.waits.append(now := monotonic())
        if not (self._watching or self.only):
            with self._lock:
                if not self._watching:
                    threading.Thread(target=self._watch, name="annsvc-servers", daemon=True).start()
                    self._watching = True
        return now

    def close(self) -> None:
        self._closed.set()
        for server in self.all:
            server.link.close()

    def _watch(self) -> None:
        probes, used_at = [_Probe(server) for server in self.all], monotonic()
        while not self._closed.wait(_TICK_SECONDS):
            now, waits = monotonic(), [since for server in self.all for since in server.waits[:1]]
            # All are asked, so that a call does not leave one frozen server for another.
            suspicious = now - min(waits, default=now) > SUSPECT_SECONDS
            for probe in probes:
                probe.advance(suspicious)
            if any(probe.serves for probe in probes):  # Else a slow answer is the best to be had.
                for server in self.all:
                    if server.frozen and server.waits:
                        server.link.abandon()
            used_at = now if waits else max(used_at, *(server.heard_at for server in self.all))
            if now - used_at > _UNUSED_SECONDS and self._retire():
                break
        for probe in probes:
            probe.hang_up()

    def _retire(self) -> bool:
        with self._lock:
            self._watching = False  # First, so that a new wait is either seen here or starts another thread.
            self._watching = any(server.waits for server in self.all)
            return not self._watching


class _Probe:
    """Asks one server for its health, without waiting for the answer.

    It has a connection of its own, where no large request is ahead of it. After a failure it makes a new one, which has
    no back-off to sit out.
    """

    def __init__(self, server: Server) -> None:
        self._server, self._asked_at = server, -math.inf
        self.serves = False  # By its last answer.
        self._channel: Any = None
        self._answer: Any = None

    def advance(self, suspicious: bool) -> None:
        server, now = self._server, monotonic()
        if self._answer is None:
            due = server.avoided and now - server.failed_at >= server.avoid_seconds
            if (suspicious or due) and now - self._asked_at >= _PROBE_EVERY_SECONDS:
                self._asked_at, self._channel = now, self._channel or server.link.target.channel()
                check = health_pb2_grpc.HealthStub(self._channel).Check
                self._answer = check.future(health_pb2.HealthCheckRequest(), timeout=PROBE_SECONDS)
        elif self._answer.done():
            answer, self._answer = self._answer, None
            self._judge(answer)

    def _judge(self, answer: Any) -> None:
        server, code = self._server, answer.code()
        server.frozen = code is grpc.StatusCode.DEADLINE_EXCEEDED and server.heard_at < self._asked_at
        if code is grpc.StatusCode.OK:
            self.serves = answer.result().status == health_pb2.HealthCheckResponse.SERVING
        else:  # A proxy may pass on our service alone, and its refusal is then all that can be learnt.
            self.serves = code not in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)
            self.hang_up()
        if server.frozen:
            server.avoid()
        elif self.serves and self._asked_at - server.failed_at >= server.avoid_seconds:
            server.avoided = False

    def hang_up(self) -> None:
        if channel := self._channel:
            self._channel = None
            channel.close()
