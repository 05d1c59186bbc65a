"""Fit, apply and store linear projections. Importing this package and loading a model need only NumPy."""

from annsvc.reduce.fitter import fit
from annsvc.reduce.projection import Projection, for_metric, load
from annsvc.reduce.sketch import approximate_product, recover_sparse

__all__ = ["Projection", "approximate_product", "fit", "for_metric", "load", "recover_sparse"]
