"""The options that say where a command's collections live."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

import annsvc
from annsvc.cli import output


@dataclass(frozen=True)
class Location:
    data: Path | None
    server: str | None
    connection: dict[str, Any]
    bucket: str | None = None

    @property
    def given(self) -> bool:
        return self.data is not None or self.server is not None

    def open(self, *, create: bool = False) -> "annsvc.Database":
        if self.bucket and self.data is None:
            raise click.UsageError("--bucket needs --data DIR, a folder for its cache")
        if (self.data is None) == (self.server is None):
            raise click.UsageError("give either --data DIR or --server HOST:PORT")
        if self.data is None:
            return self._connect(str(self.server))
        if self.bucket:
            return annsvc.open(self.data, bucket=self.bucket)
        if not create and not self.data.is_dir():
            raise annsvc.NotFound(f"there is no data folder at {self.data}")
        return annsvc.open(self.data)

    def _connect(self, address: str) -> "annsvc.Database":
        from annsvc.rpc import network, readiness

        tls = {name: value for name, value in self.connection.items() if name.startswith("tls")}
        first, *others = network.targets(address, **tls)
        if not others:  # With several, the client itself waits for whichever serves first.
            readiness.wait_for_start(first, self.connection.get("timeout"), functools.partial(output.echo, err=True))
        return annsvc.connect(address, **self.connection)


_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OPTIONS = (
    click.option("--data", type=click.Path(file_okay=False, path_type=Path), help="Work on this data folder."),
    click.option("--bucket", metavar="URL", help="Work on the database in this bucket, with --data as its cache."),
    click.option("--server", metavar="HOST:PORT", help="Work through this server, or several with commas between."),
    click.option("--api-key-file", type=_FILE, help="A file whose first API key is used, in place of ANNSVC_API_KEY."),
    click.option("--tls", is_flag=True, help="Connect over TLS, trusting the system's authorities."),
    click.option("--tls-ca", type=_FILE, help="Connect over TLS, trusting this authority."),
    click.option("--tls-cert", type=_FILE, help="This client's certificate, for mutual TLS."),
    click.option("--tls-key", type=_FILE, help="The key of that certificate."),
    click.option("--timeout", type=click.FloatRange(0, min_open=True), help="Seconds to allow each call."),
)


def _api_key(file: Path | None) -> str | None:
    """Read as the server reads its own, so that the same file or variable serves both."""
    from annsvc.rpc import keys

    lines = keys.read_keys(None if file else os.environ.get("ANNSVC_API_KEY"), file)
    return lines[0].split()[0] if lines else None


def location_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --data, --bucket, --server and the connection options. The command receives them as `location`."""

    @functools.wraps(command)
    def with_location(
        *, data: Path | None, bucket: str | None, server: str | None, api_key_file: Path | None, **others: Any
    ) -> Any:
        connection = {name: others.pop(name) for name in ("tls", "tls_ca", "tls_cert", "tls_key", "timeout")}
        connection["api_key"] = _api_key(api_key_file) if server else None
        given = {name: value for name, value in connection.items() if value}
        return command(location=Location(data, server, given, bucket), **others)

    for option in reversed(_OPTIONS):
        with_location = option(with_location)
    return with_location
