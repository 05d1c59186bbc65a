"""Indexes of metadata fields, and the rows that a filter selects through them."""

from annsvc.storage.fields.indexes import Fields
from annsvc.storage.fields.selection import Selection

__all__ = ["Fields", "Selection"]
