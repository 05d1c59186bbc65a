"""What a single query does in Python. Each function costs time, and each kernel call hands over the GIL."""

import sys
from pathlib import Path

import pytest

import annsvc
from annsvc.index import search
from tests.support.oracle import clustered
from tests.support.workload import without_maintenance

PACKAGE, ROWS = Path(annsvc.__file__).parent, clustered(12_000, 16)
TIMES = {"time": {"$gte": "2021-01-01T00:00:00Z", "$lt": "2022-01-01T00:00:00Z"}}
FILTERS = [
    {},
    {"tenant": "tenant-7"},
    TIMES,
    {"tenant": "tenant-5"} | TIMES,
    {"score": {"$gte": 0.5, "$lt": 0.51}},
    {"score": {"$gte": 0.05, "$lt": 0.95}},
    {"tags": {"$in": ["tag-3", "tag-4"]}},
    {"topic": 3},
]


def metadata(row):
    fields = {"tenant": f"tenant-{row % 119}", "time": f"{2020 + row % 5}-06-01T00:00:00Z", "topic": row % 20}
    return fields | {"score": row * 0.618 % 1, "tags": [f"tag-{row % 200}", f"tag-{row % 193}"]}


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    """Just reopened, so that its rows are still to be verified, and with unindexed rows and a dead one."""
    path, ids = tmp_path_factory.mktemp("data"), [f"id-{row}" for row in range(len(ROWS))]
    with without_maintenance():
        with annsvc.open(path) as db:
            items = db.create_collection("items", 16, id_type="str")
            items.upsert(ids, ROWS, map(metadata, range(len(ROWS))))
            items.reindex("truncate", 16)
            items.upsert(ids[:20], ROWS[:20], map(metadata, range(20)))
        with annsvc.open(path) as db:
            yield db.collection("items")


@pytest.mark.parametrize("where", FILTERS, ids=str)
def test_a_warm_query_enters_at_most_25_functions_and_one_kernel(items, where, monkeypatch):
    def note(frame, event, _):
        code = frame.f_code
        if event == "call" and (code.co_filename == "<string>" or Path(code.co_filename).is_relative_to(PACKAGE)):
            entered[Path(code.co_filename).parent.name == "kernels"].append(code.co_qualname)

    monkeypatch.setattr(search, "SUSPICIOUS_SECONDS", 0)  # Count the look at the disk that a slow query takes.
    items.query(ROWS[0], where=where)
    entered = functions, kernels = [], []
    sys.setprofile(note)
    try:
        hits = items.query(ROWS[100], where=where)
    finally:
        sys.setprofile(None)
    assert (len(hits.ids), kernels) == (10, ["search"])
    assert len(functions) <= 25, functions
