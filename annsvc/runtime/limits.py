"""Bounds on what one request may ask for, checked before anything is allocated."""

import os

from annsvc.errors import InvalidArgument


def setting(name: str, default: int) -> int:
    """The positive integer in the environment variable ANNSVC_<name>, or the default."""
    text = os.environ.get(f"ANNSVC_{name}", "").strip()
    if not text:
        return default
    if not text.isdecimal() or int(text) < 1:
        raise InvalidArgument(f"ANNSVC_{name} must be a positive integer, not {text!r}")
    return int(text)


def pool_for(hits: int) -> int:
    """The candidates that fusion and diversity choose so many hits from."""
    return max(100, 2 * hits)


MAX_DIM = 65_536
MAX_K = 10_000
MAX_DIVERSE_HITS = 1000
MAX_WIDTH = 65_536
MAX_ID_BYTES = 1024
MAX_FILTER_DEPTH = 32
MAX_FILTER_CLAUSES = 1024
MAX_JSON_VALUES = 2_000_000  # In a filter that a server is sent.
MAX_METADATA_DEPTH = 32
MAX_FIELD_CHARACTERS = 1024
MAX_CHOSEN_FIELDS, MAX_TIME_FIELDS = 1024, 32
MAX_TEXT_CHARACTERS = 16_384  # Of one query's keywords.
MAX_PAGE_ROWS = 10_000
MAX_SHARDS = 1024
# Beyond this a squared distance could overflow float32; below the other, a squared length underflows.
MAX_MAGNITUDE = 1e15
MIN_COSINE_LENGTH = 1e-15

MAX_MESSAGE_BYTES = setting("MAX_MESSAGE_BYTES", 64 << 20)
MAX_METADATA_BYTES = setting("MAX_METADATA_BYTES", 64 << 10)
MAX_RESULTS = setting("MAX_RESULTS", 4_000_000)  # Queries × k, in one call.
MAX_HIT_VECTOR_BYTES = setting("MAX_HIT_VECTOR_BYTES", 1 << 30)  # With include_vectors, in one call.
MAX_CANDIDATES = setting("MAX_CANDIDATES", 100_000_000)  # Queries × width, in one call.
MAX_AUDIT_QUERIES = setting("MAX_AUDIT_QUERIES", 100_000)
MAX_SWEEP_CELLS = setting("MAX_SWEEP_CELLS", 128)
MAX_QUEUED_JOBS = setting("MAX_QUEUED_JOBS", 8)  # For each collection.
