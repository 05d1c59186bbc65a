"""The files that anyone may fetch: the console, its plotting library, and the OpenAPI description."""

import base64
import gzip
import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import metadata, resources
from pathlib import Path, PurePath

from annsvc.report import sheets
from annsvc.web import openapi, values
from annsvc.web.exchange import Header

_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
    ".json": "application/json",
}
# Plotly adds an empty <style>, and fills it through the CSS object model. The hash allows just that one.
_EMPTY_STYLE = base64.b64encode(hashlib.sha256().digest()).decode()
_POLICY = (
    f"default-src 'none'; script-src 'self'; style-src 'self' 'sha256-{_EMPTY_STYLE}'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
_FIXED = {
    "content-security-policy": _POLICY,
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cross-origin-opener-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-cache",
    "vary": "accept-encoding",
}
_STATIC = resources.files(__package__) / "static"


@dataclass(frozen=True)
class Asset:
    plain: bytes
    gzipped: bytes
    tag: bytes
    headers: tuple[Header, ...]


def plotly_file() -> Path:
    """The Python package is never imported: it only brings this file."""
    return Path(str(metadata.distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))


def _index() -> bytes:
    """Plotly would inject a style sheet for its maps, which the policy forbids, unless its id is already taken."""
    ids = re.findall(rb'getElementById\("([0-9a-f]{64})"\)', plotly_file().read_bytes())
    placeholders = b"".join(b'<template id="%s"></template>' % each for each in ids)
    return (_STATIC / "index.html").read_bytes().replace(b"<!-- placeholders -->", placeholders)


SOURCES: dict[str, Callable[[], bytes]] = {
    **{f"/console/{file.name}": file.read_bytes for file in _STATIC.iterdir() if file.name != "index.html"},
    "/console/sheet.css": lambda: sheets.style_sheet().encode(),
    "/console/plotly.js": lambda: plotly_file().read_bytes(),
    "/openapi.json": lambda: values.encode(openapi.describe()),
    "/": _index,
}


@cache
def load(path: str) -> Asset:
    plain = SOURCES[path]()
    tag = f'W/"{hashlib.sha256(plain).hexdigest()[:32]}"'
    headers = {"content-type": _TYPES[PurePath(path).suffix or ".html"], "etag": tag, **_FIXED}
    encoded = tuple((name.encode(), value.encode()) for name, value in headers.items())
    return Asset(plain, gzip.compress(plain, 3), tag.encode(), encoded)
