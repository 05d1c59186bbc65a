"""What a store takes, beside what its live rows would take if they were written afresh."""

from typing import NamedTuple

_HEADER_BYTES = 12  # What a commit's header spends on a row besides its id: a checksum, and its metadata's place.


class Footprint(NamedTuple):
    stored_bytes: int  # Of the originals, the journal and the header copy.
    live_bytes: int
    commits: int  # Opening reads each one's header.


def live_bytes(count: int, dim: int, id_bytes: int, text_bytes: int, setting_bytes: int) -> int:
    """Of so many rows, with the total lengths of their ids, their metadata and the settings. Headers are kept twice."""
    return count * 4 * dim + text_bytes + 2 * (count * _HEADER_BYTES + id_bytes + setting_bytes)
