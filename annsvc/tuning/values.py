"""What the tuner hands on to those who build and keep an index."""

from dataclasses import dataclass

from annsvc.audit.recall import Sample
from annsvc.index.layout import Index


@dataclass(frozen=True, eq=False)
class Choice:
    index: Index
    rerank_share: float
    width: int
    unseen: Sample  # Queries that took no part in the choice.


@dataclass(frozen=True)
class Residual:
    """The mean energy that a projection leaves out of some rows, and the standard error of that mean."""

    energy: float
    error: float
