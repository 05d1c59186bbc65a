"""What annsvc tells a person at a terminal or a notebook while they wait. Elsewhere it prints nothing."""

import logging
import os
import re
import sys
import threading
import time
from typing import Any

from annsvc.errors import DeadlineExceeded

PATIENCE = 2.0  # The seconds that anyone waits without being told why.

# Controls but for tab and newline, and the marks that reorder the text around them.
_ACTIVE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def inert(text: str) -> str:
    """The text with every character that a terminal would act on spelled out, as JSON would spell it."""
    return _ACTIVE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def attended() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and ANNSVC_QUIET is not set."""
    if os.environ.get("ANNSVC_QUIET", "0") not in ("", "0"):
        return False
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    except (AttributeError, ValueError):  # There is none, or it is closed.
        return False


def follow(job: Any) -> Any:
    """`job.wait()`, under a progress bar once it has taken `PATIENCE`. A line that is rewritten suits notebooks too."""
    if not attended():
        return job.wait()
    began, drawn = time.monotonic(), 0
    try:
        while True:
            try:
                return job.wait(0.25 if drawn else PATIENCE)
            except DeadlineExceeded:
                status = job.status()
            if status.state not in ("queued", "running"):
                return job.wait()
            bar = f"[{'#' * round(20 * status.progress):20}] {status.progress:4.0%} {time.monotonic() - began:3.0f} s"
            line = inert(f"{status.kind} {bar}  {status.stage or status.state}")[: _columns() - 1]
            print(f"\r{line:{drawn}}", end="", file=sys.stderr, flush=True)
            drawn = len(line)
    finally:
        if drawn:
            print(f"\r{'':{drawn}}\r", end="", file=sys.stderr, flush=True)


def _columns() -> int:
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    except (OSError, ValueError):
        return 100


def say(message: str) -> None:
    if attended():
        print(f"\rannsvc: {inert(message)}", file=sys.stderr, flush=True)
    else:
        logging.getLogger("annsvc").info("%s", message)


class Wait:
    """Says `reason`, once, when the time spent inside it adds up to `PATIENCE`. Any thread may enter it, many times."""

    def __init__(self, reason: str) -> None:
        self._reason, self._left, self._said = reason, PATIENCE, False
        self._entered: dict[int, list[tuple[float, threading.Timer | None]]] = {}

    def __enter__(self) -> None:
        timer = None
        if not self._said:
            timer = threading.Timer(max(0.0, self._left), self._say)
            timer.daemon = True
            try:
                timer.start()
            except RuntimeError:  # No thread can be started, as at exit. The work matters more than the notice.
                timer = None
        self._entered.setdefault(threading.get_ident(), []).append((time.monotonic(), timer))

    def __exit__(self, *error: object) -> None:
        began, timer = self._entered[threading.get_ident()].pop()
        self._left -= time.monotonic() - began
        if timer:
            timer.cancel()

    def _say(self) -> None:
        said, self._said = self._said, True
        if not said:
            say(self._reason)
