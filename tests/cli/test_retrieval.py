"""Query options, keywords, updates and aliases on the command line."""

import numpy as np
import pytest

import annsvc
from tests.support.cli import refusal, run, run_json


@pytest.mark.parametrize(
    "options",
    [{"offset": 7}, {"group_by": "rest", "group_size": 2}, {"diversity": 0.6}, {"max_distance": 0.9}],
    ids=lambda options: next(iter(options)),
)
def test_an_option_gives_what_it_gives_in_python_without_padding(data, vectors, options):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    found = run_json("query", "items", "queries.npy", "--exact", "--include-vectors", *flags, *data)
    with annsvc.open("db") as db:
        hits = db.collection("items").query(vectors[1], exact=True, **options)
    assert found["ids"] == [ids[:count].tolist() for ids, count in zip(hits.ids, hits.counts, strict=True)]
    assert found["vectors"] == [vectors[0][ids].tolist() for ids in found["ids"]]
    assert (
        len(run("query", "items", "queries.npy", "--exact", *flags, *data).stdout.splitlines()) == hits.counts.sum() + 1
    )


def test_updated_text_is_found_by_keyword(data, vectors):
    assert "text field" in refusal("query", "items", "--text", "E1234", *data)
    assert run("configure", "items", "--text-field", "body", "--no-keep-queries", *data).stdout.split()[-1] == "off"
    info = run_json("info", "items", *data)
    assert (info["text_field"], info["keep_queries"]) == ("body", False)
    assert (
        run_json("update", "items", "--where", '{"rest": 1}', "--metadata", '{"body": "ok"}', *data)["updated"] == 500
    )
    assert "1 row" in run("update", "items", "--id", 7, "--metadata", '{"body": "E1234", "rest": null}', *data).stdout

    found = run_json("query", "items", "--text", "e1234", "--text", "absent", "--metadata", *data)
    assert (found["queries"], found["ids"], found["distances"]) == (["e1234", "absent"], [[7], []], [[None], []])
    assert found["metadata"] == [[{"body": "E1234"}], []] and found["scores"][0][0] > 0
    header, line = run("query", "items", "--text", "e1234", *data).stdout.splitlines()
    assert header.split() == ["query", "rank", "id", "distance", "score"] and line.split()[:4] == [
        "e1234",
        "1",
        "7",
        "-",
    ]
    np.save("one.npy", vectors[0][3:4])
    for start in (["--id", 3], ["one.npy"]):
        assert run_json("query", "items", *start, "--text", "e1234", "-k", 2, *data)["ids"] == [[7, 3]]


def test_aliases_are_set_listed_used_and_deleted(data):
    assert "no aliases" in run("alias", *data).stdout
    run("alias", "live", "items", *data)
    assert run_json("alias", *data) == run_json("alias", "live", *data) == {"live": "items"}
    assert run_json("query", "live", "--id", 3, "-k", 1, *data)["ids"] == [[3]]
    run("alias", "live", "--delete", *data)
    assert 'no alias "live"' in refusal("alias", "live", *data)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("query items --id 1 --offset -1", "offset"),
        ("query items queries.npy --diversity 2", "diversity"),
        ("query items --id 1 --max-distance nan", "max_distance"),
        ("query items --id 1 --group-size 2", "group_by"),
        ("query items --text a --diversity 0.5", "diversity"),
        ("query items queries.npy --text a", "text"),
        ("update items --metadata {}", "either ids or a filter"),
        ("update items --id 1 --metadata [1]", "JSON object"),
        ("alias live items --delete", "--delete"),
        ("alias live absent", "absent"),
    ],
)
def test_a_mistake_is_refused_by_name(data, command, cause):
    assert cause in refusal(*command.split(), *data)
