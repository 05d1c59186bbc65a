"""The ASGI application: a request becomes a call of an operation, through the same gate as a gRPC call.

It runs on one event loop, which must never wait. Operations run on other threads.
"""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import lru_cache
from time import perf_counter
from typing import Any, TypeVar
from urllib.parse import parse_qsl

from annsvc import errors
from annsvc.rpc import operations
from annsvc.rpc.gate import Arguments, Call, Gate, public_error
from annsvc.web import assets, console, lines, refusals, values
from annsvc.web.clients import Message
from annsvc.web.exchange import Exchange
from annsvc.web.relay import Relay
from annsvc.web.routes import ROUTES, Route, Router

Result = TypeVar("Result")
_SERVING = values.encode({"status": "SERVING"})


class App:
    def __init__(self, gate: Gate, pool: Executor, host_names: frozenset[str], grpc_port: int) -> None:
        self._gate, self._pool, self._grpc_port = gate, pool, grpc_port
        self._host_names = None if gate.keys else host_names  # A browser never adds a key to another site's request.
        self._relay = Relay()
        self._find = lru_cache(1024)(Router([*ROUTES.values(), *console.ROUTES]).find)

    async def __call__(self, scope: Message, receive: Any, send: Any) -> None:
        exchange, path = Exchange(scope, receive, send), scope["path"]
        try:
            if self._host_names is not None:
                refusals.check_site(exchange.headers, self._host_names, is_page=path in assets.SOURCES)
            if path in _OPEN_PATHS:
                if scope["method"] not in ("GET", "HEAD"):
                    raise refusals.WrongMethod(path, ("GET", "HEAD"))
                return await _OPEN_PATHS[path](self, exchange)
            route, in_path = self._find(scope["method"], path)
        except Exception as cause:
            return await exchange.refuse(self._gate, public_error(cause, "HTTP", exchange.peer))
        await self._call(route, in_path, exchange)

    async def _health(self, exchange: Exchange) -> None:
        self._gate.check_open()
        await exchange.reply(_SERVING)

    async def _session(self, exchange: Exchange) -> None:
        await exchange.reply(values.encode(console.session(self._gate, exchange.authorization, self._grpc_port)))

    async def _asset(self, exchange: Exchange) -> None:
        asset = await asyncio.to_thread(assets.load, exchange.scope["path"])
        if exchange.headers.get(b"if-none-match") == asset.tag:
            await exchange.reply(b"", 304, asset.headers)
        elif b"gzip" in exchange.headers.get(b"accept-encoding", b""):
            await exchange.reply(asset.gzipped, 200, (*asset.headers, (b"content-encoding", b"gzip")))
        else:
            await exchange.reply(asset.plain, 200, asset.headers)

    async def _call(self, route: Route, in_path: dict[str, str], exchange: Exchange) -> None:
        gate, operation, started, code = self._gate, route.operation, perf_counter(), "OK"
        try:
            call = exchange.call = gate.admit(operation, exchange.authorization, exchange.client.is_open)
            if gate.is_replica:
                call.demand(operation, exchange.demands)
            if route.has_body:
                refusals.check_content_type(exchange.headers, operation.method.streams_requests)
            with gate.slots[operation.lane]:
                if operation is operations.BULK_INDEX:
                    answer = await self._load(in_path["collection"], exchange, call)
                else:
                    arguments = await self._arguments(route, in_path, exchange, call)
                    if operation is operations.SCAN:
                        return await self._scan(arguments, exchange, call)
                    if operation is operations.QUERY:
                        answer = values.encode(await self._relay.query(arguments, call))
                    else:
                        answer = await self._run(call, lambda: values.encode(operation.handler(arguments, call)))
            await exchange.reply(answer)
        except Exception as cause:
            if isinstance(cause, RecursionError):  # The parser goes deeper than what reads its result.
                cause = errors.InvalidArgument("the request is nested too deep")
            error = public_error(cause, operation.method.name, exchange.peer)
            code = error.status
            await exchange.refuse(gate, error)
        finally:
            gate.record(operation.method.name, code, started)

    async def _run(self, call: Call, work: Callable[[], Result]) -> Result:
        def watched() -> Result:
            with call.running():
                call.checkpoint()
                return work()

        return await asyncio.get_running_loop().run_in_executor(self._pool, watched)

    async def _arguments(self, route: Route, in_path: dict[str, str], exchange: Exchange, call: Call) -> Arguments:
        query = exchange.scope["query_string"]
        if not route.has_body:
            request = values.decode(route.takes, dict(parse_qsl(query.decode("latin-1"))), "the URL's query")
        elif query:
            raise errors.InvalidArgument(f"a {route.verb} takes its arguments in a JSON body, not in the URL")
        else:
            request = values.decode(route.takes, await exchange.body(self._gate, route.operation.lane) or b"{}")
        arguments = values.arguments_of(request)
        arguments.update(in_path)
        changes = values.for_integer_ids(arguments)
        if changes and await self._run(call, lambda: call.collection(arguments["collection"]).id_type) == "int":
            arguments.update(changes)
        return arguments

    async def _scan(self, arguments: Arguments, exchange: Exchange, call: Call) -> None:
        def parts() -> Iterator[bytes]:
            for fields in operations.SCAN.handler(arguments, call):
                yield lines.write(fields["rows"])

        coming = parts()
        while (part := await self._run(call, lambda: next(coming, None))) is not None:
            await exchange.stream(self._gate, part)
        await exchange.stream(self._gate, None)

    async def _load(self, name: str, exchange: Exchange, call: Call) -> bytes:
        """The answer comes at the end, so that its status tells the truth. Few clients read while they send, too."""
        loop = asyncio.get_running_loop()
        blocks = iter(lambda: asyncio.run_coroutine_threadsafe(exchange.lines(), loop).result(), None)

        def store() -> None:
            for progress_made in operations.BULK_INDEX.handler(lines.batches(call.collection(name), blocks), call):
                exchange.stored = progress_made["stored"]

        exchange.stored = 0
        await self._run(call, store)
        return values.encode({"stored": exchange.stored})


# What needs no key.
_OPEN_PATHS = {"/health": App._health, "/console/session": App._session, **dict.fromkeys(assets.SOURCES, App._asset)}
