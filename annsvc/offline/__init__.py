"""Embeddings for analysis and pictures. Most are not linear, so a collection's index cannot use them."""

from annsvc.offline.methods import LAYOUT_METHODS, METHODS, fit, load
from annsvc.offline.model import Model

__all__ = ["LAYOUT_METHODS", "METHODS", "Model", "fit", "load"]
