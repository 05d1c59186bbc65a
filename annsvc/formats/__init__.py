"""Read the files that people have as rows of ids, vectors and metadata."""

from annsvc.formats.options import FORMATS, ReadOptions
from annsvc.formats.source import Source, open_source
from annsvc.formats.table import Table, read_queries, read_table

__all__ = ["FORMATS", "ReadOptions", "Source", "Table", "open_source", "read_queries", "read_table"]
