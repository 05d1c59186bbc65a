"""Whether new rows still look like those that the projection was fitted to."""

import math

import numpy as np

from annsvc.index.encoder import Encoder
from annsvc.index.order import last_to_enter
from annsvc.index.space import Space
from annsvc.tuning.tuner import unfitted_count
from annsvc.tuning.values import Residual
from annsvc.types import DenseModel

_SAMPLE = 2000
_MIN_ROWS = 100
_TOLERATED = 1.2  # The ratio of residual energies, either way, that still counts as the same data.
_STANDARD_ERRORS = 4
_NEGLIGIBLE = 1e-4  # Of the whole energy: a residual this small is rounding.


def _measure(space: Space, encoder: Encoder, rows: np.ndarray) -> Residual:
    if not encoder.orthonormal:
        basis = np.linalg.qr(encoder.matrix.astype(np.float64))[0]
        encoder = Encoder(DenseModel(encoder.method, encoder.mean, basis), encoder.metric)
    reduced = encoder.rows(space.read(np.sort(rows)))
    energies = np.maximum(reduced.residuals**2, _NEGLIGIBLE * reduced.energy).astype(np.float64)
    return Residual(float(energies.mean()), float(energies.std() / math.sqrt(len(rows))))


def _sample_size(space: Space) -> int:
    return min(_SAMPLE, max(_MIN_ROWS, (1 << 23) // space.dim))


def baseline(space: Space, encoder: Encoder, rows: np.ndarray) -> Residual:
    """Measured on rows that the fit did not see, since it leaves less out of those that it did."""
    count = min(unfitted_count(len(rows)) or len(rows), _sample_size(space))
    return _measure(space, encoder, last_to_enter(rows, count))


def compare(space: Space, encoder: Encoder, before: Residual, new_rows: np.ndarray) -> tuple[float | None, bool]:
    """The new rows' residual energy over the baseline, and whether that is drift. Too few rows give no ratio."""
    if len(new_rows) < _MIN_ROWS or not before.energy:
        return None, False
    now = _measure(space, encoder, last_to_enter(new_rows, _sample_size(space)))
    ratio = now.energy / before.energy
    significant = abs(now.energy - before.energy) > _STANDARD_ERRORS * math.hypot(now.error, before.error)
    return ratio, significant and not 1 / _TOLERATED <= ratio <= _TOLERATED
