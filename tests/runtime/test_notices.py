"""A person who waits is told why, and nothing that is shown can drive their terminal."""

import io
import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import annsvc
from annsvc.runtime import notices
from annsvc.types import DenseModel, JobStatus
from tests.support.cli import refusal, run
from tests.support.oracle import eventually

HOSTILE = "a\x1b]0;title\x07\x9b2J\r\u202eb"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def attend(monkeypatch):
    """Called from the test, since pytest puts its own standard error back after the fixtures."""

    def attend(stream):
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    monkeypatch.setattr(notices, "PATIENCE", 0.05)
    monkeypatch.delenv("ANNSVC_QUIET", raising=False)
    return attend


class SlowJob:
    def __init__(self, outcome):
        self.waits, self._outcome = 0, outcome

    def wait(self, timeout=None):
        self.waits += 1
        if timeout and self.waits < 3:
            raise annsvc.DeadlineExceeded("still running")
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome

    def status(self):
        return JobStatus("1", "reindex", "running" if self.waits < 3 else "failed", "fitting", self.waits / 4)


def test_short_waits_add_up_to_one_notice(attend, monkeypatch):
    terminal, clock = attend(Terminal()), SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(notices, "time", clock)
    monkeypatch.setattr(notices, "PATIENCE", 1000)
    wait = notices.Wait("compiling")
    for number in range(5):
        with wait:
            clock.now += 500
            if number >= 2:
                eventually(terminal.getvalue)
        clock.now += 5000  # Time outside does not count.
        assert terminal.getvalue().strip() == "annsvc: compiling" * (number >= 2)


def test_a_long_job_shows_a_bar_that_goes_away(attend):
    terminal = attend(Terminal())
    assert notices.follow(SlowJob("index")) == "index"
    assert re.search(r"reindex \[#{10} {10}\]  50% .* fitting\r +\r$", terminal.getvalue())


def test_a_job_that_fails_by_its_own_deadline_ends_the_bar(attend):
    attend(Terminal())
    with pytest.raises(annsvc.DeadlineExceeded, match="a shard"):
        notices.follow(SlowJob(annsvc.DeadlineExceeded("a shard")))


@pytest.mark.parametrize("stream, quiet", [(io.StringIO, ""), (Terminal, "1")])
def test_nothing_is_printed_to_a_pipe_or_when_asked_not_to(attend, monkeypatch, stream, quiet):
    monkeypatch.setenv("ANNSVC_QUIET", quiet)
    written = attend(stream())
    notices.say("compiling")
    assert notices.follow(SlowJob("index")) == "index" and not written.getvalue()


def is_inert(text):
    return all(character.isprintable() or character in "\n\t" for character in text)


def test_commands_spell_out_escape_sequences(tmp_path):
    data = "--data", tmp_path / "db"
    with annsvc.open(data[1]) as db:
        items = db.create_collection("items", 2, id_type="str")
        items.upsert([HOSTILE], np.ones((1, 2)), [{HOSTILE: HOSTILE}])
    query = "query", "items", "--vector", "1,1", "--metadata", *data
    table, document = run(*query).stdout, run(*query, "--json").stdout
    (tmp_path / "rows.csv").write_text(f'x,y,"{HOSTILE}"\n1,2,text\n')
    loading = run("index", "other", tmp_path / "rows.csv", *data).output
    for shown in (table, document, loading, refusal("info", "--data", tmp_path / HOSTILE)):
        assert is_inert(shown) and "title" in shown
    assert json.loads(document)["ids"] == [[HOSTILE]]


def test_a_models_label_is_spelled_out(tmp_path):
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", 4)
        items.upsert(range(100), np.random.default_rng(0).random((100, 4)))
        items.reindex(model=DenseModel(HOSTILE, np.zeros(4), np.eye(4)), kind="graph")
    for command in (["info"], ["info", "items"], ["audit", "items"]):
        shown = run(*command, "--data", tmp_path).output
        assert is_inert(shown) and "title" in shown


def test_no_command_prints_around_the_filter():
    files = set(Path(annsvc.__file__).parent.glob("cli/*.py"))
    printing = {path.name for path in files if re.search(r"click\.s?echo\(|(?<![\w.])print\(", path.read_text())}
    assert printing == {"output.py", "__init__.py"}
