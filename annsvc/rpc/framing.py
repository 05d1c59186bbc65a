"""Upsert and BulkIndex requests, written and read without protobuf copying the vectors four times over.

Protobuf lets fields come in any order and lets a varint be padded. So the vectors can go first, behind a header of
fixed length that leaves them aligned, and the server can use them where they lie. The result is an ordinary
message, and a request in any other layout takes the ordinary path.
"""

from typing import Any

import numpy as np

from annsvc.rpc import codec
from annsvc.rpc.v1 import rows_pb2
from annsvc.types import Batch

_HEADER_BYTES = 16
_DIM, _SIZE = slice(7, 10), slice(11, 16)


def _varint(value: int, length: int) -> bytes:
    return bytes((value >> 7 * i) & 0x7F | (0x80 if i < length - 1 else 0) for i in range(length))


def _number(varint: bytes) -> int:
    return sum((byte & 0x7F) << 7 * i for i, byte in enumerate(varint))


def _header(dim: int, size: int) -> bytes:
    """The request's field 1, a `Vectors`, up to the first of its `size` packed bytes."""
    fields = b"\x08" + _varint(dim, 3) + b"\x12" + _varint(size, 5)
    return b"\x0a" + _varint(len(fields) + size, 5) + fields


def write_batch(collection: str, batch: Batch, call: str = "") -> bytes:
    """A serialised `BulkIndexRequest`. Without a `call`, it is an `UpsertRequest` too."""
    vectors = np.ascontiguousarray(batch.vectors, codec.FLOAT32)
    ids = codec.encode_ids(batch.ids)
    rest = rows_pb2.BulkIndexRequest(collection=collection, ids=ids, metadata=batch.metadata, call=call)
    return b"".join((_header(vectors.shape[1], vectors.nbytes), vectors.data, rest.SerializeToString()))


def read_batch(raw: bytes, message: Any = rows_pb2.UpsertRequest) -> dict[str, Any]:
    """The arguments in such a request, from any client."""
    dim, size = _number(raw[_DIM]), _number(raw[_SIZE])
    end = _HEADER_BYTES + size
    if raw.startswith(_header(dim, size)) and end <= len(raw):
        rest = message.FromString(raw[end:])
        if not rest.HasField("vectors"):
            vectors = codec.unpack_vectors(memoryview(raw)[_HEADER_BYTES:end], dim)
            return {"ids": [], "vectors": vectors, **codec.decode_arguments(rest)}
    return {"ids": [], "vectors": [], **codec.decode_arguments(message.FromString(raw))}
