"""The version of annsvc."""

__version__ = "0.2.0"
