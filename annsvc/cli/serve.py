"""`annsvc serve` and `annsvc health`."""

import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import annsvc
from annsvc.cli import output

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_ADDRESS = "127.0.0.1:50051"
# A job's Python code would otherwise keep the GIL from a query for 5 ms at each of the query's steps.
_SWITCH_SECONDS = 0.0002
_SIGNAL_SECONDS = 0.1  # The system may give a signal to another thread, and then only the main one's waking handles it.


def _option(flag: str, help: str, **details: Any) -> Callable[..., Any]:
    """An option that is also the environment variable ANNSVC_<FLAG>."""
    variable = "ANNSVC_" + flag.removeprefix("--").replace("-", "_").upper()
    return click.option(flag, envvar=variable, show_envvar=True, show_default=True, help=help, **details)


@click.command()
@_option("--data", "The data folder.", type=click.Path(file_okay=False, path_type=Path), required=True)
@_option("--bucket", "Be a replica of the database in this bucket. --data is then a cache.", metavar="URL")
@_option(
    "--keep-log-seconds",
    "With --bucket, set how far back the database can be restored. The bucket keeps it, and starts with a day.",
    type=click.FloatRange(0, 1e9, min_open=True),
)
@_option("--listen", "Where to serve gRPC. Port 0 takes a free one.", metavar="HOST:PORT", default=_ADDRESS)
@_option("--http-listen", "Also serve HTTP with JSON, and the console, here.", metavar="HOST:PORT")
@_option("--http-allow-host", "A name by which browsers reach a server that has no key.", metavar="NAME", multiple=True)
@_option(
    "--http-keep-alive-seconds",
    "How long an idle HTTP connection stays open. Keep it above that of any proxy in front.",
    type=click.IntRange(1, 86_400),
    default=620,  # Google Cloud's load balancers keep theirs for 600.
)
@_option(
    "--api-key-file", "Read-write API keys, one a line, each with the collections that limit it, if any.", type=_FILE
)
@_option("--read-only-api-key-file", "Read-only API keys, in the same form.", type=_FILE)
@_option("--allow-unauthenticated", "Listen beyond loopback even with no API key.", is_flag=True)
@_option("--tls-cert", "Serve TLS with this PEM certificate chain.", type=_FILE)
@_option("--tls-key", "The key of that certificate.", type=_FILE)
@_option("--tls-client-ca", "Require client certificates from this authority.", type=_FILE)
@_option("--metrics-listen", "Serve Prometheus metrics here, over plain HTTP.", metavar="HOST:PORT")
@_option("--health-listen", "Also answer health checks here, without TLS.", metavar="HOST:PORT")
@_option("--max-calls", "Calls at once. More are refused.", type=click.IntRange(1, 10_000), default=64)
@_option("--max-streams", "Bulk loads, scans and waits for jobs at once.", type=click.IntRange(1, 10_000), default=32)
@_option(
    "--stall-seconds",
    "How long a client may neither send nor read. A tenth of it while no slot is free.",
    type=click.FloatRange(0.1, 1e9),
    default=600,
)
@_option("--drain-seconds", "How long calls may go on after SIGTERM.", type=click.IntRange(0, 86_400), default=25)
@_option(
    "--log-level",
    "At debug, every call is logged.",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
)
@_option("--log-format", "Text on a terminal, and otherwise JSON, unless given.", type=click.Choice(["json", "text"]))
@_option("--ray", "Keep the collections in shards on this Ray cluster.", metavar="ADDRESS")
def serve(
    data: Path,
    bucket: str | None,
    keep_log_seconds: float | None,
    http_allow_host: tuple[str, ...],
    http_keep_alive_seconds: int,
    api_key_file: Path | None,
    read_only_api_key_file: Path | None,
    tls_cert: Path | None,
    tls_key: Path | None,
    tls_client_ca: Path | None,
    log_level: str,
    log_format: str | None,
    ray: str | None,
    **others: Any,
) -> None:
    """Run the server until SIGTERM or Ctrl-C.

    ANNSVC_API_KEY and ANNSVC_READ_ONLY_API_KEY each give one more API key. SIGHUP reads the files of keys and
    certificates again.
    """
    # Until calls are served there is nothing to drain, and compiling kernels can take a while.
    _on_stop_signal(lambda: os._exit(0))
    signal.signal(signal.SIGHUP, lambda *_: None)  # The files that it would have read again are yet to be read.
    gc.disable()  # Imports make no garbage worth the search.
    from annsvc.rpc import keys, logs, server
    from annsvc.rpc.certificates import Certificates

    def read_keys() -> keys.KeyRing:
        return keys.KeyRing(
            keys.read_keys(os.environ.get("ANNSVC_API_KEY"), api_key_file),
            keys.read_keys(os.environ.get("ANNSVC_READ_ONLY_API_KEY"), read_only_api_key_file),
        )

    tls = Certificates(tls_cert, tls_key, tls_client_ca) if tls_cert or tls_key or tls_client_ca else None
    settings = server.ServerOptions(keys=read_keys(), credentials=tls.credentials if tls else None, **others)

    def reload(*_: object) -> None:
        """Each apart, so that a bad certificate cannot keep a key from being revoked."""
        _reload("keys", lambda: settings.keys.replace_with(read_keys()))
        if tls:
            _reload("certificates", tls.reload)

    signal.signal(signal.SIGHUP, reload)
    logs.configure(log_level, log_format == "json" if log_format else not sys.stderr.isatty())
    stop = threading.Event()

    def warm_up() -> None:
        database.warm_up()
        gc.freeze()  # A full collection would walk every imported object while a query waits.
        gc.enable()
        sys.setswitchinterval(_SWITCH_SECONDS)
        _on_stop_signal(stop.set)

    fronts: dict[str, server.Front] = {}
    if settings.http_listen:
        from annsvc import web

        http = web.HttpOptions(settings.http_listen, http_keep_alive_seconds, http_allow_host, tls)
        fronts["http"] = lambda gate, address: web.serving(gate, address, http)

    if keep_log_seconds and not bucket:
        raise click.UsageError("--keep-log-seconds needs --bucket")
    replica = {"bucket": bucket, "keep_log_seconds": keep_log_seconds} if bucket else {}
    with (
        _open(data, ray, replica) as database,
        server.serving(database, settings, warm_up, fronts, database.open_collections),
    ):
        while not stop.wait(_SIGNAL_SECONDS):
            pass
        _on_stop_signal(lambda: os._exit(1))  # A second signal does not wait. What was acknowledged is durable.
    logging.getLogger("annsvc").info("stopped")


def _reload(what: str, read: Callable[[], None]) -> None:
    log = logging.getLogger("annsvc")
    try:
        read()
    except (annsvc.Error, OSError) as error:
        log.error(f"kept the old {what}", extra={"cause": str(error)})
    else:
        log.info(f"reloaded the {what}")


def _open(data: Path, ray: str | None, replica: dict[str, Any]) -> Any:
    if ray is not None:
        from annsvc.cluster import ClusterDatabase, ReplicatedClusterDatabase

        return ReplicatedClusterDatabase(ray, data, **replica) if replica else ClusterDatabase(ray, data)
    # Where these are installed, Numba spends a quarter of the start importing them, though no kernel uses them.
    hidden: dict[str, Any] = {name: None for name in ("scipy.linalg.cython_blas", "cffi") if name not in sys.modules}
    sys.modules.update(hidden)
    try:
        return annsvc.open(data, **replica)
    finally:
        for name in hidden:
            del sys.modules[name]


def _on_stop_signal(action: Callable[[], object]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: action())


@click.command()
@click.option("--server", metavar="HOST:PORT", default=_ADDRESS, show_default=True, help="The server to ask.")
@click.option("--tls", is_flag=True, help="Ask over TLS, trusting the system's authorities.")
@click.option("--tls-ca", type=_FILE, help="Ask over TLS, trusting this authority.")
@click.option("--tls-cert", type=_FILE, help="A client certificate, for mutual TLS.")
@click.option("--tls-key", type=_FILE, help="Its key.")
@click.option("--timeout", type=click.FloatRange(0, 86_400, min_open=True), default=3, help="Seconds to allow.")
def health(server: str, timeout: float, **tls: Any) -> None:
    """Exit with 0 if a server is serving, and with 1 if not. It needs no API key."""
    from annsvc.rpc import network, readiness

    try:
        state = readiness.health(network.target(server, **tls), timeout)
    except annsvc.InvalidArgument:
        raise
    except annsvc.Error as error:
        raise click.ClickException(str(error)) from None
    output.echo(state)
    sys.exit(0 if state == "SERVING" else 1)
