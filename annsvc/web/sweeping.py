"""The files of the console's sweeps: queries and labels that come in, and a cell's model that goes out."""

import base64
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np

from annsvc.errors import FailedPrecondition, InvalidArgument
from annsvc.formats import ReadOptions, read_table
from annsvc.formats.files import extension
from annsvc.formats.qrels import read_qrels
from annsvc.rpc import operations
from annsvc.rpc.gate import Arguments, Call
from annsvc.storage.files import typed_errors

# Any key may send these. So no format here is compressed, or can refer to another file of the server's as HDF5 can.
QUERY_FORMATS = ("npy", "fvecs", "csv", "tsv", "json", "jsonl")
_GZIP = b"\x1f\x8b"


class Upload(msgspec.Struct, forbid_unknown_fields=True):
    name: str
    content: bytes  # In base64.


class SweepRequest(msgspec.Struct, forbid_unknown_fields=True):
    methods: list[str] | None = None
    dims: list[int] | None = None
    bits: list[int] | None = None
    rerank: int | None = None
    k: int | None = None
    queries: Upload | None = None
    labels: Upload | None = None


class ModelRequest(msgspec.Struct, forbid_unknown_fields=True):
    method: str
    reduced_dim: int


def start(arguments: Arguments, call: Call) -> Arguments:
    """A sweep whose queries and labels are files. `note` says what of the labels was left out."""
    queries, labels, others = arguments.pop("queries", None), arguments.pop("labels", None), 0
    if labels and not queries:
        raise InvalidArgument("labels say which rows answer each query, so choose a file of queries as well")
    if queries:
        if (format := extension(queries.name)) not in QUERY_FORMATS:
            raise InvalidArgument(
                f"the console reads queries from {', '.join(QUERY_FORMATS)} files, but not {queries.name!r:.100}; "
                "`annsvc sweep --queries` reads other formats"
            )
        with _on_disk(queries) as path:
            table = read_table(path, ReadOptions(format=format))
            arguments["queries"] = np.array(table.vectors)
    if labels:
        with _on_disk(labels) as path:
            arguments["relevant"], others = read_qrels(path, table.ids.tolist())
    note = f"Labelled queries that are not in {queries.name} were left out: {others:,}." if others else ""
    return {**operations.SWEEP.handler(arguments, call), "note": note}


@contextmanager
def _on_disk(upload: Upload) -> Iterator[Path]:
    """The readers take paths. Their errors get the name that the user knows, which is never made into a path."""
    if upload.content.startswith(_GZIP):
        raise InvalidArgument(f"the file {upload.name!r:.100} is compressed; unpack it first")
    with typed_errors("hold an uploaded file"), TemporaryDirectory(prefix="annsvc-") as folder:
        (path := Path(folder, "upload")).write_bytes(upload.content)
        try:
            yield path
        except InvalidArgument as error:
            raise InvalidArgument(str(error).replace(str(path), f"{upload.name!r:.100}")) from None


def model_file(arguments: Arguments, call: Call) -> Arguments:
    """The file that `annsvc sweep --save` writes."""
    name, method, dim = arguments["collection"], arguments["method"], arguments["reduced_dim"]
    table = operations.GET_JOB.handler({"collection": name, "job_id": arguments["job_id"]}, call).get("sweep")
    if table is None:
        raise FailedPrecondition("only a finished sweep has models")
    with typed_errors("write a model"), TemporaryDirectory(prefix="annsvc-") as folder:
        table.model(method, dim).save(path := Path(folder, "model"))
        return {"name": f"{name}-{method}-{dim}.model", "content": base64.b64encode(path.read_bytes()).decode()}
