"""A LlamaIndex node as a row's metadata: the user's fields as they are, and LlamaIndex's own beside them.

LlamaIndex repeats the id of a node's document under three names, which users give to fields of their own too. There
the user's value stands, `_node_content` records that it is theirs, and the document's id is in `_ref_doc_id`.
"""

import json
from collections.abc import Sequence

from llama_index.core.schema import BaseNode, TextNode
from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict

from annsvc.errors import InvalidArgument
from annsvc.inputs.rows import to_json
from annsvc.integrations.passages import Passage
from annsvc.runtime import limits
from annsvc.types import Filter, Metadata

TYPE = "_node_type"
SHARED_NAMES = ("document_id", "doc_id", "ref_doc_id")
_CONTENT, _DOCUMENT = "_node_content", "_ref_doc_id"
_RESERVED = (_CONTENT, TYPE, _DOCUMENT)
NEEDED = (*_RESERVED, *SHARED_NAMES)  # To make a node of a row.
MAY_HIDE_FIELDS: Filter = {TYPE: {"$exists": True}, _DOCUMENT: {"$exists": False}}


def to_fields(node: BaseNode, beside: Metadata) -> Metadata:
    """`beside` is what the row will hold besides."""
    fields = node_to_metadata_dict(node, remove_text=True)
    content = json.loads(fields[_CONTENT])
    own = content["metadata"] = _with_our_names(content["metadata"])
    for name in _RESERVED:
        if name in own and (name, own[name]) != (TYPE, node.class_name()):
            raise InvalidArgument(f"node {node.node_id!r:.60} has a metadata field {name!r}, which the store needs")
    fields |= _uncovered(fields, own) | {_CONTENT: to_json(content)}
    if len(to_json(fields | beside).encode("utf-8", "replace")) > limits.MAX_METADATA_BYTES:
        # Each link to another node carries a copy of that node's metadata.
        for links in content["relationships"].values():
            for link in links if isinstance(links, list) else [links]:
                link["metadata"] = {}
        fields[_CONTENT] = to_json(content)
    return fields


def to_node(passage: Passage) -> BaseNode:
    fields = passage.metadata
    if _CONTENT in fields:
        node = metadata_dict_to_node(fields, passage.text)
        own, document = _with_our_names(node.metadata), node.ref_doc_id or "None"
        # The stored fields are the truth, since `update` may have changed them.
        fields = fields | hidden_fields(fields)
        added = {*_RESERVED, *(name for name in SHARED_NAMES if name not in own and fields.get(name) == document)}
        node.metadata = {name: value for name, value in fields.items() if name not in added}
        node.metadata |= {name: own[name] for name in _RESERVED if name in own}
    else:
        node = TextNode(id_=passage.id, text=passage.text, metadata=fields)
    node.embedding = None if passage.vector is None else passage.vector.tolist()
    return node


def hidden_fields(fields: Metadata) -> Metadata:
    """The update that a row needs if version 0.2 wrote it, with the document's id over a field of the user's."""
    if _DOCUMENT in fields or _CONTENT not in fields:
        return {}
    return _uncovered(fields, json.loads(fields[_CONTENT]).get("metadata", {}))


def of_documents(ids: Sequence[str]) -> Filter:
    return {"$or": [{_DOCUMENT: {"$in": ids}}, {"ref_doc_id": {"$in": ids}, _DOCUMENT: {"$exists": False}}]}


def _with_our_names(metadata: Metadata) -> Metadata:
    return {name: value for name, value in metadata.items() if name in SHARED_NAMES or name in _RESERVED}


def _uncovered(fields: Metadata, own: Metadata) -> Metadata:
    shared = {name: own[name] for name in SHARED_NAMES if name in own}
    return shared and shared | {_DOCUMENT: fields.get("ref_doc_id", "None")}
