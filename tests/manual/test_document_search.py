"""The example application: its demo against a real server, and a move with writes at its worst moments."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import annsvc
from tests.support.server import environment

EXAMPLE = Path(__file__).parents[2] / "examples" / "document_search"


def test_the_demo_serves_two_tenants_and_moves_one_with_no_failed_request():
    done = subprocess.run([sys.executable, EXAMPLE / "demo.py"], env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    assert lines.pop(11).startswith("Moved to quadruples. All ")
    assert lines == [
        "An error number: ['Printer faults']",
        "Another form of a word: ['Network faults']",
        "Tags: [('faults', 2), ('office', 2)]",
        "Tags of paragraphs about errors: [('faults', 2), ('office', 1)]",
        "By a part of a name: ['Printer faults', 'Network faults']",
        "Since an instant: ['Taking leave', 'Printer faults']",
        "Newest first: ['Taking leave', 'Printer faults'] and then ['Network faults']",
        "A notice that expires in 1 h: 'The lift is out of order.'",
        "A notice that expires in -1 h: ''",
        "The other tenant finds: [] in ['globex.triples']",
        "Its key on acme's collection: PermissionDenied",
        "Lost writes: []",
        "Collections left: ['acme.quadruples']",
        "A revoked key: Unauthenticated",
        "The key that stays: ['Taking leave']",
    ]


def test_a_move_keeps_what_is_written_during_its_copy_and_a_search_may_span_the_switch(tmp_path):
    example, meanwhile = runpy.run_path(str(EXAMPLE / "library.py")), {}

    def model(dim):
        def embed(texts):
            meanwhile.pop((dim, texts[0]), int)()
            return np.ones((len(texts), dim))

        return embed

    def put(name, body):
        library.put(example["Document"](name, name, body, "Ada", "2024-01-01T00:00:00Z"))

    def write():
        put("shortened", "new"), put("added", "fresh"), library.remove("removed")

    def fail():
        raise OSError("the model is down")

    with annsvc.open(tmp_path) as db:
        library = example["Library"](db, "acme", {"old": model(2), "new": model(3)})
        put("kept", "first"), put("shortened", "old\n\nolder"), put("removed", "gone")
        meanwhile[3, "first"] = lambda: (put("left over", "stale"), fail())
        with pytest.raises(OSError, match="is down"):
            library.move_to("new")
        library.remove("left over")
        assert library.model == "old"

        meanwhile.update({(2, "fresh first"): lambda: library.move_to("new"), (3, "first"): write})
        assert {hit["doc"] for hit in library.search("fresh first", k=2)} == {"kept", "added"}
        assert (meanwhile, library.model, db.collection("acme.live").dim) == ({}, "new", 3)
        rows = db.collection("acme.live").page()
        assert [row["text"] for row in rows.metadata] == ["fresh", "first", "new"]
