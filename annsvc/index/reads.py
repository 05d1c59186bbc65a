"""Whether the originals come from the disk at present.

Then a search asks for all its rows before it waits for any, which is several times as fast. But asking costs more than
comparing a cached row, so it is done only while the process is seen to read, and only slow work is looked into.
"""

import resource
import time

_SUSPICIOUS_SECONDS = 150e-6  # Work that took less has waited for a read or two at most.
_QUIET_LOOKS = 16


class _Disk:
    """Threads share this without a lock. A race delays a change of mind, and that costs only time."""

    def __init__(self) -> None:
        self.busy = 0  # How many more times to find that nothing was read, before believing it.
        self._reads = self._count()

    @staticmethod
    def _count() -> int:
        usage = resource.getrusage(resource.RUSAGE_SELF)
        return usage.ru_inblock + usage.ru_majflt

    def note(self, started: float) -> None:
        """Some originals have been used since this `time.perf_counter()`."""
        if self.busy or time.perf_counter() - started > _SUSPICIOUS_SECONDS:
            before, self._reads = self._reads, self._count()
            self.busy = _QUIET_LOOKS if self._reads != before else max(self.busy - 1, 0)


disk = _Disk()
