"""Whether the originals come from the disk at present.

Then a search asks for all its rows before it waits for any, which is several times as fast. But asking costs more than
comparing a cached row, so it is done only while searches are seen to read, and only slow work is looked into.
"""

import resource
import threading
import time

SUSPICIOUS_SECONDS = 150e-6  # Work that took less has waited for a read or two at most.
_FEWEST_PAGES = 4  # Fewer gain little from being read together, and may not be originals at all.
_QUIET_LOOKS, _BLOCKS_A_PAGE = 8, 8
_WHO = getattr(resource, "RUSAGE_THREAD", resource.RUSAGE_SELF)  # Other threads read too, to verify or to copy.


class _Disk:
    """Threads share this without a lock. A race delays a change of mind, and that costs only time."""

    def __init__(self) -> None:
        self.busy = 0  # How many more times to find that little was read, before believing it.
        self._thread = threading.local()

    def note(self, started: float) -> None:
        """Some originals have been used since this `time.perf_counter()`."""
        if self.busy or time.perf_counter() - started > SUSPICIOUS_SECONDS:
            (waits, blocks), usage = getattr(self._thread, "usage", (0, 0)), resource.getrusage(_WHO)
            # Waits for a mapped page, and all that was read. Pages that were asked for ahead count only as the second.
            now = self._thread.usage = usage.ru_majflt, usage.ru_inblock
            pages = now[0] - waits + ((now[1] - blocks) // _BLOCKS_A_PAGE if self.busy else 0)
            self.busy = _QUIET_LOOKS if pages >= _FEWEST_PAGES else max(self.busy - 1, 0)


disk = _Disk()
