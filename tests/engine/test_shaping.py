"""Every query option against a brute-force model, through all that can happen to a collection."""

import math

import numpy as np
import pytest

import annsvc
from annsvc.engine.database import LocalDatabase
from annsvc.storage import text
from tests.support import cli
from tests.support.oracle import clustered
from tests.support.retrieval import Model, prose
from tests.support.shards import ShardedDatabase

DIM = 12
GROUPS = {
    None: lambda fields: [],
    "source.document": lambda fields: [fields["source"]["document"]] if "source" in fields else [],
    "tags": lambda fields: fields.get("tags", []),
}


class World:
    """A collection and its model, which go through the same steps."""

    def __init__(self, folder, opener, metric, id_type, seed):
        self.folder, self.open, self.rng, self.model = folder, opener, np.random.default_rng(seed), Model(metric)
        self.id_of = int if id_type == "int" else "row {}".format
        self.db = opener(folder)
        self.items = self.db.create_collection("items", DIM, metric, id_type)
        self.items.configure(text_field="body")

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def ids(self, count):
        return [self.id_of(number) for number in self.rng.integers(600, size=count)]

    def fields(self, rare=0.1):
        """A few documents own most of the rows, and any field may be missing."""
        fields = {
            "body": prose(self.rng),
            "source": {"document": int(self.rng.zipf(1.6)) % 40},
            "tags": self.rng.choice(list("abcdefgh"), self.rng.integers(1, 3)).tolist(),
            "year": int(self.rng.integers(10)),
        }
        return {name: value for name, value in fields.items() if self.rng.random() > rare}

    def filter(self):
        ids, year = self.ids(60), int(self.rng.integers(1, 9))
        return self.pick(
            [
                (None, lambda row_id, fields: True),
                ({"year": {"$gte": year}}, lambda row_id, fields: fields.get("year", -1) >= year),
                ({"$id": {"$in": ids}}, lambda row_id, fields: row_id in ids),
                (
                    {"$and": [{"tags": {"$ne": "a"}}, {"source.document": {"$lt": year}}]},
                    lambda _, row: "a" not in row.get("tags", []) and row.get("source", {}).get("document", 99) < year,
                ),
            ]
        )

    def write(self, count=120):
        rows = self.ids(count), self.rng.normal(size=(count, DIM)).astype("f"), [self.fields() for _ in range(count)]
        self.items.upsert(*rows)
        self.model.upsert(*rows)

    def delete(self):
        self.items.delete(ids := self.ids(50))
        self.model.rows = {row_id: row for row_id, row in self.model.rows.items() if row_id not in ids}

    def update(self):
        ids = self.ids(80)
        patches = [self.fields(rare=0.5) | {self.pick(["body", "source", "absent"]): None} for _ in ids]
        self.items.update(ids, patches)
        self.model.update(ids, patches)

    def update_by_filter(self):
        year, patch = int(self.rng.integers(10)), self.fields(rare=0)
        ids = [row_id for row_id, (_, fields) in self.model.rows.items() if fields.get("year") == year]
        assert self.items.update(where={"year": year}, metadata=patch) == len(ids)
        self.model.update(ids, [patch] * len(ids))

    def reindex(self):
        self.items.reindex("pca", 8, kind="graph")

    def compact(self):
        self.items.compact()

    def restart(self):
        self.db.close()
        self.db = self.open(self.folder)
        self.items = self.db.collection("items")

    def back_up_and_restore(self):
        self.db.close()
        file, source = self.folder.with_suffix(".annsvc"), self.folder
        self.folder = source.with_name(source.name + "-restored")
        cli.run("backup", file, "--data", source)
        cli.run("restore", file, "--no-index", "--data", self.folder)
        self.restart()

    def check_a_query(self):
        kind, (where, matches) = self.pick(["vectors", "ids", "hybrid", "hybrid", "keywords"]), self.filter()
        starts = [self.pick(list(self.model.rows)) for _ in range(2)] if kind == "ids" else None
        vectors = [self.model.rows[start][0] for start in starts] if starts else self.rng.normal(size=(2, DIM))
        texts = [prose(self.rng, 4) for _ in range(2)] if kind in ("hybrid", "keywords") else None
        field, k = self.pick(list(GROUPS)), self.pick([1, 5, 12, 60])
        options = {"offset": self.pick([0, 0, 3]), "group_size": self.pick([1, 3]) if field else 1}
        if kind != "keywords":
            bound = {"l2": 3.6, "cosine": 0.6, "ip": -4}[self.model.metric]
            options |= self.pick([{}, {"max_distance": bound}])
            options |= self.pick([{}, {"diversity": self.pick([0.3, 0.7])}]) if k < 60 else {}
        if kind == "hybrid":
            options |= self.pick([{}, {"alpha": self.pick([0, 0.2, 0.5, 0.9, 1])}])
        start = {"ids": starts} if starts else {} if kind == "keywords" else {"vectors": vectors}
        extras = dict.fromkeys(["include_metadata", "include_vectors"], self.pick([True, False]))
        hits = self.items.query(**start, k=k, text=texts, where=where, group_by=field, exact=True, **options, **extras)

        assert hits.ids.shape == (2, hits.counts.max())
        for at, count in enumerate(hits.counts):
            query = None if kind == "keywords" else vectors[at], texts and texts[at]
            expected = self.model.query(*query, k, matches, GROUPS[field], **options)
            ids, distances, scores = ([hit[column] for hit in expected] for column in range(3))
            assert hits.ids[at, :count].tolist() == ids, (kind, k, where, field, options)
            assert hits.distances[at, :count].tolist() == pytest.approx(distances, abs=1e-4, nan_ok=True)
            assert hits.scores[at, :count].tolist() == pytest.approx(scores) if texts else hits.scores is None
            if extras["include_metadata"]:
                assert hits.metadata[at] == [self.model.rows[row_id][1] for row_id in ids]
                assert hits.vectors[at, :count].tolist() == [self.model.rows[row_id][0].tolist() for row_id in ids]
            else:
                assert hits.metadata is None and hits.vectors is None


@pytest.mark.parametrize("opener", [LocalDatabase, ShardedDatabase], ids=["one shard", "three shards"])
@pytest.mark.parametrize(("metric", "id_type", "seed"), [("l2", "int", 0), ("cosine", "str", 1), ("ip", "int", 2)])
def test_options_equal_the_model(tmp_path, monkeypatch, opener, metric, id_type, seed):
    monkeypatch.setattr(annsvc, "open", opener)  # For the commands that back up and restore.
    monkeypatch.setattr(text, "UNSAVED", 50)
    world = World(tmp_path / "data", opener, metric, id_type, seed)
    try:
        world.write(500)
        writes = [world.write, world.delete, world.update, world.update_by_filter]
        upheavals = [world.reindex, world.compact, world.restart, world.restart, world.back_up_and_restore]
        for step in world.rng.permutation(2 * writes + upheavals):
            step()
            for _ in range(6):
                world.check_a_query()
    finally:
        world.db.close()


def test_grouped_and_bounded_queries_keep_the_target_recall(tmp_path):
    rng = np.random.default_rng(0)
    documents = rng.zipf(1.3, 6000) % 500
    rows, queries = clustered(500)[documents] + 0.5 * clustered(6000, seed=1), 1.1 * clustered(100, seed=2)
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", rows.shape[1])
        items.upsert(range(len(rows)), rows, [{"document": int(document)} for document in documents])
        target = items.reindex("pca", 24, kind="graph").target_recall
        bound = float(np.median(items.query(queries, exact=True).distances))
        for options in ({"group_by": "document"}, {"group_by": "document", "group_size": 3}, {"max_distance": bound}):
            hits, truth = items.query(queries, **options), items.query(queries, exact=True, **options)
            right = sum(len(set(found) & set(true) - {-1}) for found, true in zip(hits.ids, truth.ids, strict=True))
            assert right >= math.floor(target * truth.counts.sum()), options
