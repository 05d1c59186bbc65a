"""DiffRed's search for the Gaussian map that best keeps the residual's energy."""

import numpy as np

from annsvc.kernels.jit import kernel


@kernel
def best_draw(gains: np.ndarray, variances: np.ndarray, target: float) -> tuple[int, float]:
    """The draw t with the least |Σᵢ λᵢ gₜᵢ - target|, and that error.

    In the eigenbasis, tr(GᵀCG) = Σᵢ λᵢ‖Gᵀvᵢ‖², so a draw is its gains gᵢ = ‖Gᵀvᵢ‖² and needs no matrix product.
    """
    best, least = 0, np.inf
    for draw in range(len(gains)):
        energy = 0.0
        for direction in range(len(variances)):
            energy += variances[direction] * gains[draw, direction]
        if abs(energy - target) < least:
            best, least = draw, abs(energy - target)
    return best, least
