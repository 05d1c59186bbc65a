"""What theory promises: Johnson-Lindenstrauss dimensions and tails, and DiffRed's rates.

ε bounds the ratio of squared distances, and δ is the chance that some pair among the n points falls outside 1 ± ε.
"""

import math

from annsvc.reduce.options import choice, integer, real

DELTA = 0.05
_share = real(0, 1)


def _exponent(epsilon: float, bound: str) -> float:
    """The c for which one pair fails on either side with probability at most exp(-dc/2)."""
    if choice("gaussian", "achlioptas")("bound", bound) == "achlioptas":
        return epsilon**2 / 2 - epsilon**3 / 3
    # For tiny ε the difference cancels, and two terms of its series are exact to rounding.
    return epsilon - math.log1p(epsilon) if epsilon > 1e-6 else _exponent(epsilon, "achlioptas")


def _union(n: int, delta: float) -> float:
    return 4 * math.log(integer(1)("n", n)) - 2 * math.log(_share("delta", delta))


def jl_dim(n: int, epsilon: float, delta: float = DELTA, bound: str = "gaussian") -> int:
    """The dimension that keeps all pairs within 1 ± ε with probability at least 1 - δ.

    Gaussian entries need (4 ln n + 2 ln(1/δ)) / (ε - ln(1 + ε)). Achlioptas's ±1 and sparse entries need
    (4 + 2α) ln n / (ε²/2 - ε³/3), where δ = n^-α.
    """
    return math.ceil(_union(n, delta) / _exponent(real(1e-100, 1)("epsilon", _share("epsilon", epsilon)), bound))


def jl_epsilon(n: int, d: int, delta: float = DELTA, bound: str = "gaussian") -> float | None:
    """The least ε that `d` dimensions promise, or None if they promise nothing below 1."""
    needed = _union(n, delta) / integer(1)("dim", d)
    if _exponent(1.0, bound) <= needed:
        return None
    low, high = 0.0, 1.0
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if _exponent(middle, bound) < needed else (low, middle)
    return high


def pair_tails(d: int, epsilon: float) -> tuple[float, float]:
    """For one pair under a Gaussian map, bounds on P(ratio ≤ 1 - ε) and P(ratio ≥ 1 + ε)."""
    d, epsilon = integer(1)("dim", d), _share("epsilon", epsilon)
    return math.exp(-d * epsilon**2 / 4), math.exp(-d * _exponent(epsilon, "gaussian") / 2)


def diffred_stress_rate(explained: float, k2: int) -> float:
    """√((1 - p)/k2), with p the share of the variance in the first k1 directions. Stress is O of this."""
    return math.sqrt(_unexplained(explained) / integer(1)("k2", k2))


def diffred_m1_rate(explained: float, k2: int, residual_stable_rank: float) -> float:
    """(1 - p)/√(k2·ρ), with ρ the stable rank of the residual. M1 is O of this."""
    unexplained, k2 = _unexplained(explained), integer(1)("k2", k2)
    if not unexplained:
        return 0.0
    return unexplained / math.sqrt(k2 * real(0, math.inf)("residual_stable_rank", residual_stable_rank))


def _unexplained(explained: float) -> float:
    return 1 - real(0, 1, closed=True)("explained", explained)
