"""Where each row's metadata lies in the journal, now and before each update."""

import numpy as np

from annsvc.storage import forks, records
from annsvc.storage.files import File
from annsvc.storage.growing import Growing
from annsvc.storage.records import Places, Replay

_GAP = 4096  # Texts this close together are fetched by one read.


class MetadataPlaces:
    """Shared by every version of the rows. A version is known by how many revisions it has seen."""

    def __init__(self, replay: Replay) -> None:
        # For each row up to the last that has metadata; and for each revision, its row and what it superseded.
        self._offsets, self._lengths = Growing(np.empty(0, np.int64)), Growing(np.empty(0, np.uint32))
        self._revised = Growing(np.empty(0, np.int32))
        self._old_offsets, self._old_lengths = Growing(np.empty(0, np.int64)), Growing(np.empty(0, np.uint32))
        self._lock = forks.reader_lock()
        self.live_bytes = 0
        self.add(replay.first_texts)
        self.revise(replay.revisions)
        self.kill(np.flatnonzero(~replay.live))

    @property
    def revised(self) -> np.ndarray:
        return self._revised.array

    @property
    def nbytes(self) -> int:
        return 12 * len(self._offsets.array) + 16 * len(self.revised)

    def _reach(self, size: int) -> None:
        if (more := size - len(self._offsets.array)) > 0:
            self._offsets.extend(np.zeros(more, np.int64))
            self._lengths.extend(np.zeros(more, np.uint32))

    def add(self, new: Places) -> None:
        """Place the metadata of new rows, which ascend."""
        if len(new.rows):
            with self._lock:
                self._reach(int(new.rows[-1]) + 1)
                self._offsets.array[new.rows], self._lengths.array[new.rows] = new.offsets, new.lengths
            self.live_bytes += int(new.lengths.sum())

    def revise(self, new: Places) -> None:
        """If a row comes twice, no reader may stand between the two."""
        if len(new.rows):
            with self._lock:
                self._reach(int(new.rows.max()) + 1)
                offsets, lengths = self._offsets.array, self._lengths.array
                self._revised.extend(new.rows)
                self._old_offsets.extend(offsets[new.rows])
                self._old_lengths.extend(lengths[new.rows])
                rows, back = np.unique(new.rows[::-1], return_index=True)
                last = len(new.rows) - 1 - back
                self.live_bytes += int(new.lengths[last].sum()) - int(lengths[rows].sum())
                offsets[rows], lengths[rows] = new.offsets[last], new.lengths[last]

    def kill(self, rows: np.ndarray) -> None:
        """These rows have died. Their places stay, for readers of earlier versions."""
        if len(rows) and len(lengths := self._lengths.array):
            self.live_bytes -= int(lengths[rows[rows < len(lengths)]].sum())

    def find(self, rows: np.ndarray, revisions: int) -> Places:
        """As they were after so many revisions. A row without metadata has the length 0."""
        with self._lock:
            size = len(self._offsets.array)
            if not size:
                return Places(rows, *np.zeros((2, len(rows)), np.int64))
            offsets = self._offsets.array.take(rows, mode="clip")
            lengths = self._lengths.array.take(rows, mode="clip") * (rows < size)
            later, old_offsets, old_lengths = self.revised[revisions:], self._old_offsets.array, self._old_lengths.array
        if len(later) and len(undone := np.flatnonzero(np.isin(later, rows))):
            changed, first = np.unique(later[undone], return_index=True)
            asked = np.isin(rows, changed)
            entries = revisions + undone[first][np.searchsorted(changed, rows[asked])]
            offsets[asked], lengths[asked] = old_offsets[entries], old_lengths[entries]
        return Places(rows, offsets, lengths)


def read_texts(file: File, places: Places) -> list[bytes | None]:
    """Each row's metadata as JSON: empty if it has none, and None if it is damaged."""
    texts: list[bytes | None] = [b""] * len(places.rows)
    columns = places.offsets.tolist(), places.lengths.tolist(), places.rows.tolist(), range(len(texts))
    spans = sorted(span for span in zip(*columns, strict=True) if span[1])
    first = 0
    for last, (offset, length, _, _) in enumerate(spans):
        if last + 1 == len(spans) or spans[last + 1][0] > offset + length + _GAP:
            start = spans[first][0]
            data = file.read(start, offset + length - start)
            for at, size, row, place in spans[first : last + 1]:
                texts[place] = records.unsealed(row, data[at - start : at - start + size])
            first = last + 1
    return texts
