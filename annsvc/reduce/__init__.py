"""Fit, apply and store linear projections. Importing this package and loading a model need only NumPy."""

from annsvc.reduce.fitter import fit
from annsvc.reduce.projection import Projection, load

__all__ = ["Projection", "fit", "load"]
