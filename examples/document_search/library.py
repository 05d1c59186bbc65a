"""One tenant's documents: what the request handlers of a search application would call. `demo.py` runs it.

A document is stored as one row for each paragraph. The tenant "acme" has a collection "acme.MODEL" for each embedding
model, and the alias "acme.live" stands for the one in use. A key limited to "acme.*" reaches only these.

Any number of threads and processes may read. During `move_to`, all writes must go through the `Library` that moves.
"""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

import annsvc

Embed = Callable[[list[str]], np.ndarray]
SHOWN = ["doc", "title", "author", "created"]
ALPHA = 0.3  # Leans to keywords, since people search documents for names and numbers.


@dataclass
class Document:
    name: str
    title: str
    body: str
    author: str
    created: str  # In any form of RFC 3339, such as JavaScript's "2024-05-01T09:30:00.000Z".
    tags: list[str] = field(default_factory=list)
    until: str | None = None  # When it disappears, if ever.

    def rows(self) -> tuple[list[str], list[dict]]:
        shared = {"doc": self.name, "title": self.title, "author": self.author, "created": self.created}
        shared |= {"tags": self.tags} | ({"until": self.until} if self.until else {})
        paragraphs = [shared | {"part": at, "text": text} for at, text in enumerate(self.body.split("\n\n"))]
        return [f"{self.name}#{at}" for at in range(len(paragraphs))], paragraphs


def matching(tag: str | None = None, author: str | None = None, since: str | None = None) -> dict:
    """The filter for what a user has chosen in the sidebar. A part of the author's name is enough."""
    conditions = {"tags": tag, "author": author and {"$contains": author}, "created": since and {"$gte": since}}
    return {name: condition for name, condition in conditions.items() if condition}


class Library:
    """`models` gives each embedding model by a short name. A new library starts with the first."""

    def __init__(self, db: annsvc.Database, tenant: str, models: Mapping[str, Embed]) -> None:
        self._db, self._tenant, self._models, self._alias = db, tenant, models, f"{tenant}.live"
        self._writing = threading.Lock()
        self._next: tuple[annsvc.Collection, Embed] | None = None  # Where a move is taking the documents.
        self._rewritten: set[str] = set()  # The documents that writers have put there, or removed, themselves.
        if self._alias not in db.list_aliases():
            db.set_alias(self._alias, self._create(next(iter(models))).name)
        self._live = db.collection(self._alias)

    def _create(self, model: str) -> annsvc.Collection:
        dim = self._models[model](["any text"]).shape[1]
        collection = self._db.create_collection(f"{self._tenant}.{model}", dim, "cosine", "str", exist_ok=True)
        collection.configure(text_field="text", text_language="english", time_fields=["created"], expiry_field="until")
        return collection

    @property
    def model(self) -> str:
        return self._db.list_aliases()[self._alias].removeprefix(f"{self._tenant}.")

    def _current(self) -> tuple[annsvc.Collection, Embed]:
        """The alias may be switched while a text is being embedded, so a vector goes to its own model's collection."""
        model = self.model
        return self._db.collection(f"{self._tenant}.{model}"), self._models[model]

    def put(self, document: Document) -> None:
        """Add a document, or replace it. No reader sees paragraphs of both versions."""
        ids, rows = document.rows()
        texts, where = [row["text"] for row in rows], {"doc": document.name}
        self._write(document.name, lambda collection, embed: collection.replace(where, ids, embed(texts), rows))

    def remove(self, name: str) -> None:
        self._write(name, lambda collection, _: collection.delete(where={"doc": name}))

    def _write(self, name: str, write: Callable[[annsvc.Collection, Embed], object]) -> None:
        with self._writing:
            write(*self._current())
            if self._next:
                write(*self._next)
                self._rewritten.add(name)

    def read(self, name: str) -> str:
        """A document's body, or "" if there is none."""
        batches = self._live.scan({"doc": name}, fields=["part", "text"], include_vectors=False)
        paragraphs = sorted((row["part"], row["text"]) for rows in batches for row in rows.metadata)
        return "\n\n".join(text for _, text in paragraphs)

    def search(self, question: str, k: int = 5, **chosen: str) -> list[dict]:
        """The best paragraph of each of the k best documents."""
        collection, embed = self._current()
        options = {"where": matching(**chosen), "group_by": "doc", "fields": [*SHOWN, "text"]}
        return collection.query(embed([question])[0], k, text=question, alpha=ALPHA, **options).metadata

    def tags(self, keywords: str | None = None, **chosen: str) -> list[tuple[str, int]]:
        """For the sidebar: each tag with its number of documents, or of paragraphs that hold a keyword."""
        return self._live.facets("tags", matching(**chosen) | ({} if keywords else {"part": 0}), text=keywords)

    def newest(self, cursor: str | None = None, limit: int = 20, **chosen: str) -> tuple[list[dict], str | None]:
        """A page of documents, and the cursor of the next. An empty page is the end."""
        where = matching(**chosen) | {"part": 0}
        rows = self._live.page(
            where, order_by="-created", after=cursor, limit=limit, fields=SHOWN, include_vectors=False
        )
        return rows.metadata, rows.cursor

    def move_to(self, model: str) -> None:
        """Embed every document with another model, and switch to it, while reads and writes go on.

        The old collection stays, because searches that began before the switch are still using it.
        """
        if model == self.model:
            return
        new, embed = self._create(model), self._models[model]
        with self._writing:
            if self._next:
                raise RuntimeError("another move is under way")
            new.delete(where={"doc": {"$exists": True}})  # An earlier move may have left rows.
            self._next, self._rewritten = (new, embed), set()
        try:
            for rows in self._live.scan(include_vectors=False):
                vectors = embed([row["text"] for row in rows.metadata])
                with self._writing:  # The scan shows one moment, so it must not undo what was written since.
                    kept = [at for at, row in enumerate(rows.metadata) if row["doc"] not in self._rewritten]
                    new.upsert(rows.ids[kept], vectors[kept], [rows.metadata[at] for at in kept])
            with self._writing:
                self._db.set_alias(self._alias, new.name)
                self._next = None
        except BaseException:
            with self._writing:
                self._next = None
            raise

    def drop_unused(self) -> None:
        """Free the collections of earlier models. Call it once the requests that began before a move have ended."""
        with self._writing:
            used = {self._current()[0].name, self._next and self._next[0].name}
            for name in self._db.list_collections():
                if name.startswith(f"{self._tenant}.") and name not in used:
                    self._db.drop_collection(name)
