import dataclasses
import types as builtin_types
import typing

import numpy as np
import pytest

from annsvc import types
from annsvc.inputs.queries import OPTIONS
from annsvc.rpc import codec, framing, operations, splitting
from annsvc.rpc.methods import METHODS
from annsvc.rpc.v1 import reports_pb2, rows_pb2


def example(hint, counter, absent):
    """A value of this type, with a different number in every field."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if dataclasses.is_dataclass(hint):
        return hint(**{name: example(part, counter, absent) for name, part in typing.get_type_hints(hint).items()})
    if hint == int | str:
        return next(counter)
    if origin is builtin_types.UnionType:
        return None if absent else example(parts[0], counter, absent)
    if origin is tuple:
        return () if absent else tuple(example(parts[0], counter, absent) for _ in range(2))
    if origin is typing.Literal:
        return parts[-1]
    return {int: 2**53 + next(counter), float: next(counter) + 0.1, str: f"é{next(counter)}", bool: True}[hint]


@pytest.mark.parametrize("absent", [False, True])
@pytest.mark.parametrize("name", list(reports_pb2.DESCRIPTOR.message_types_by_name))
def test_every_result_crosses_the_wire_unchanged(name, absent):
    value, message = example(getattr(types, name), iter(range(10_000)), absent), getattr(reports_pb2, name)
    assert codec.decode(message.FromString(message(**codec.encode(value)).SerializeToString())) == value


@pytest.mark.parametrize("name", ["Reindex", "Audit", "Sweep"])
def test_a_request_message_has_the_fields_of_its_dataclass(name):
    fields = {field.name for field in dataclasses.fields(getattr(types, f"{name}Request"))}
    assert set(METHODS[name].request.DESCRIPTOR.fields_by_name) == fields | {"collection"}


def test_the_query_message_has_every_option():
    assert set(METHODS["Query"].request.DESCRIPTOR.fields_by_name) == {"collection", "vectors", "ids", "k", *OPTIONS}


def test_every_method_has_a_handler_and_only_the_reads_are_open_to_a_read_only_key():
    assert operations.OPERATIONS.keys() == METHODS.keys()
    writes = [operations.OPERATIONS[name].writes for name in ("Info", "Count", "Configure", "Update", "Delete")]
    assert writes == [False, False, True, True, True]


@pytest.mark.parametrize("message", [rows_pb2.UpsertRequest, rows_pb2.BulkIndexRequest])
@pytest.mark.parametrize(("rows", "dim"), [(0, 3), (1, 1), (300, 129), (2, 65_536)])
def test_a_framed_batch_is_an_ordinary_message_and_is_read_in_place(message, rows, dim):
    vectors = np.random.default_rng(0).random((rows, dim), np.float32)
    raw = framing.write_batch("items", types.Batch(np.arange(rows), vectors, ['{"a":1}'] * rows))
    parsed = message.FromString(raw)
    assert (parsed.collection, parsed.vectors.dim, parsed.vectors.packed) == ("items", dim, vectors.tobytes())
    for layout in (parsed.SerializeToString(), raw):
        arguments = framing.read_batch(layout)
        assert np.array_equal(arguments["vectors"], vectors)
        assert list(arguments["ids"]) == list(range(rows))
        assert list(arguments.get("metadata", [])) == [{"a": 1}] * rows
    assert arguments["vectors"].flags.aligned
    assert not rows or np.shares_memory(arguments["vectors"], np.frombuffer(raw, np.uint8))


def test_a_later_vectors_field_overrides_the_framed_one_as_protobuf_says():
    later = rows_pb2.UpsertRequest(vectors=codec.encode_vectors(np.ones((1, 2)))).SerializeToString()
    raw = framing.write_batch("items", types.Batch(np.arange(1), np.zeros((1, 2), np.float32))) + later
    assert framing.read_batch(raw)["vectors"].tolist() == [[1, 1]]


@pytest.mark.parametrize("integer_ids", [False, True])
def test_split_batches_fit_the_limit_and_keep_every_row_in_order(integer_ids):
    rows = [("é" * name, "😀" * text) for name, text in np.random.default_rng(0).integers(1, 70, (2000, 2))]
    ids = -np.arange(len(rows)) - 1 if integer_ids else np.array([name for name, _ in rows], object)
    batch = types.Batch(ids, np.ones((len(rows), 5), np.float32), [text for _, text in rows])
    parts = splitting.split_batch(batch, 1000)
    assert max(len(framing.write_batch("n" * 128, part)) for part in parts) <= 1000
    assert [row_id for part in parts for row_id in part.ids] == list(ids)
    assert [text for part in parts for text in part.metadata] == batch.metadata
