"""What release 0.2.0 wrote, and the checks that a collection of it is whole."""

import json
import zipfile
from pathlib import Path

from tests.support.oracle import nearest, recall

RELEASE = Path(__file__).parents[1] / "fixtures" / "release-0.2.0"


def unpack(name, folder):
    """Gives what the archive is expected to hold."""
    with zipfile.ZipFile(RELEASE / name) as archive:
        archive.extractall(folder)
    return json.loads((folder / "expected.json").read_text())


def assert_whole(items, expected):
    """The rows, and what the indexes of fields, text and vectors find among them."""
    rows = items.page(limit=10_000)
    assert {"ids": rows.ids.tolist(), "vectors": rows.vectors.tolist(), "metadata": rows.metadata} == expected

    def ids_where(matches):
        return [row_id for row_id, fields in zip(expected["ids"], rows.metadata, strict=True) if matches(fields)]

    assert items.page({"n": 3}, limit=10_000).ids.tolist() == ids_where(lambda fields: fields.get("n") == 3)
    for word in ("kettle", "café"):
        found = items.query(text=word, k=1000).ids.tolist()
        assert sorted(found) == ids_where(lambda fields, word=word: word in fields.get("body", ""))
    truth = rows.ids[nearest(rows.vectors[:50], rows.vectors, 10, items.metric)]
    assert recall(items.query(rows.vectors[:50], width=100, monitored=False).ids, truth) >= 0.95
    report = items.check()
    assert (report.problems, report.repairs) == ((), ())
