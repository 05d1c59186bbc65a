import json
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

import annsvc
from annsvc.cli import documents
from annsvc.shard import snapshot
from tests.support.cli import run, run_json


def output_of(command, *args):
    result = CliRunner().invoke(command, ["items", *map(str, args)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def json_of(command, *args):
    return json.loads(output_of(command, *args, "--json").stdout)


def test_counts_facets_and_pages(data):
    assert output_of(documents.count, "--where", '{"rest": 1}', *data).stdout == "500\n"
    early = "--where", '{"$id": {"$lt": 5}}', *data
    assert json_of(documents.facets, "rest", "--limit", 2, *early)["facets"] == [
        {"value": v, "count": 2} for v in (0, 1)
    ]
    assert output_of(documents.facets, "rest", *early).stdout.split()[-2:] == ["2", "1"]
    first = output_of(documents.page, "--order-by", "-rest", "--limit", 2, *early)
    assert first.stdout == '2  {"rest":2}\n1  {"rest":1}\n'
    rest = json_of(documents.page, "--order-by", "-rest", "--after", first.stderr.split()[-1], "--field", "", *early)
    assert (rest["ids"], rest["metadata"]) == ([4, 0, 3], [{}] * 3)
    assert json_of(documents.page, "--after", 2, *early)["ids"] == [3, 4]
    assert run_json("query", "items", "--id", 4, "-k", 1, "--field", "rest", *data)["metadata"] == [[{"rest": 1}]]


def test_a_replacement_takes_files_with_ids(data):
    Path("new.jsonl").write_text(json.dumps({"id": 5000, "vector": [1] * 24, "rest": 1}))
    where = "--where", '{"rest": 1}', *data
    with pytest.raises(annsvc.InvalidArgument, match="needs rows with ids"):
        output_of(documents.replace, "rows.npy", *where)
    assert json_of(documents.replace, "new.jsonl", *where) == {"collection": "items", "replaced": 500, "written": 1}
    assert json_of(documents.page, *where)["ids"] == [5000]


def test_a_restore_has_the_settings_and_the_rows_that_predate_them(data, monkeypatch):
    soon = time.time() + 3600
    with annsvc.open("db") as db:
        db.collection("items").update([0, 1], [{"until": soon}, {"until": "never", "at": "once"}])
    times = "--time-field", "at", "--time-field", "seen", "--expiry-field", "until"
    assert "at, seen" in run("configure", "items", *times, "--text-language", "english", *data).stdout
    run("backup", "b.annsvc", *data)
    monkeypatch.setattr(snapshot, "clock", lambda: soon)
    run("restore", "b.annsvc", "--data", "copy")
    info = run_json("info", "items", "--data", "copy")
    settings = [info[name] for name in ("count", "expiry_field", "time_fields", "text_language")]
    assert settings == [1499, "until", ["at", "seen"], "english"]
    assert "at, seen" in run("info", "items", *data).stdout
    run("configure", "items", "--time-field", "", *data)
    assert run_json("info", "items", *data)["time_fields"] == []
