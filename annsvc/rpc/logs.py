"""The server's log, on standard error: a JSON object a line, or plain text."""

import json
import logging
from datetime import UTC, datetime
from typing import Any

from annsvc.runtime import notices

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        fields: dict[str, Any] = {name: value for name, value in vars(record).items() if name not in _STANDARD}
        trace = {"traceback": self.formatException(record.exc_info)} if record.exc_info else {}
        if self._as_json:
            return json.dumps({"time": time, "level": level, "message": message, **fields, **trace}, default=str)
        line = " ".join([time, level, message, *(f"{name}={value}" for name, value in fields.items())])
        return "\n".join([notices.inert(line), *trace.values()])


def configure(level: str, as_json: bool) -> None:
    """Log annsvc from `level` up, and other libraries and Python's warnings from warning up."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("annsvc").setLevel(level.upper())
    logging.captureWarnings(True)
