"""What a user may say about their files. Whatever they leave out is detected."""

import os
from dataclasses import dataclass

from annsvc.errors import InvalidArgument
from annsvc.formats.encoded import VECTOR_TYPES
from annsvc.inputs.requests import check_choice, check_integer
from annsvc.types import IdType

FORMATS = (
    *("npy", "npz", "fvecs", "bvecs", "ivecs", "fbin", "u8bin", "i8bin", "idx", "hdf5", "safetensors"),
    *("parquet", "arrow", "csv", "tsv", "copy", "json", "jsonl", "words", "word2vec"),
)


@dataclass(frozen=True)
class ReadOptions:
    id_column: str | None = None
    vector_column: str | None = (
        None  # A name or path, a pattern such as "x*", a range "FIRST:LAST", or a list of those.
    )
    format: str | None = None
    encoding: str | None = None
    skip_bad_rows: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    id_type: IdType | None = None
    number_rows: bool = False  # Take no column for ids, whatever its name.
    first_id: int = 0  # Where the numbering of rows without ids starts.
    with_file: str | os.PathLike[str] | None = None  # A table with the ids and metadata of the rows, in their order.
    vector_type: str | None = None  # Of vectors that are raw bytes or base64.

    def __post_init__(self) -> None:
        closed = {"format": FORMATS, "decimal": (".", ","), "id_type": ("int", "str"), "vector_type": (*VECTOR_TYPES,)}
        for name, choices in closed.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        check_integer("--first-id", self.first_id, 0, 2**62)
        if self.number_rows and self.id_column is not None:
            raise InvalidArgument("--id-column and --number-rows contradict each other: give one")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InvalidArgument(f"the delimiter must be one character, and no quote, not {self.delimiter!r}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InvalidArgument(
                    f"{self.encoding!r} is not a text encoding; examples are utf-8, utf-16, cp1252 and shift_jis"
                ) from None
