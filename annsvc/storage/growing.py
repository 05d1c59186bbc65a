"""An array that grows at its end, while views of its start stay valid and unchanged."""

import numpy as np


class Growing:
    def __init__(self, initial: np.ndarray) -> None:
        self._buffer = self.array = initial

    def extend(self, values: np.ndarray) -> None:
        used, size = len(self.array), len(self.array) + len(values)
        if size > len(self._buffer):
            self._buffer = np.empty(size + size // 8, self.array.dtype)
            self._buffer[:used] = self.array
        self._buffer[used:size] = values
        self.array = self._buffer[:size]
