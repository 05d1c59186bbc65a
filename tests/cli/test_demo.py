import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest

from annsvc.cli import demo
from annsvc.formats import ReadOptions
from tests.support.cli import refusal, run, run_json
from tests.support.http_client import connection_to


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder for temporary files, in which nothing may be left."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def servers(scratch):
    return [each for each in psutil.process_iter(["cmdline"]) if str(scratch) in " ".join(each.info["cmdline"] or ())]


def test_generated_rows_are_labelled_and_the_users_settings_stay_out(scratch, monkeypatch):
    monkeypatch.setattr(demo, "FASHION", Path("absent"))
    Path("numpy.py").write_text("raise SystemExit('imported from the current folder')")
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if os.path.isabs(entry)])
    for name in ("DATA", "LISTEN", "API_KEY", "API_KEY_FILE", "TLS_CERT", "METRICS_LISTEN", "LOG_LEVEL"):
        monkeypatch.setenv(f"ANNSVC_{name}", "mine")
    result = run_json("demo", "--rows", 1500)
    assert result["data"].startswith("GENERATED")
    assert result["queries"]["recall"] > 0.9
    assert {cell["method"] for cell in result["sweep"]["cells"]} == {"jl", "pca", "diffred"}
    assert not servers(scratch) and not list(scratch.iterdir()) and not Path("mine").exists()


def test_a_small_file_gives_recall_against_dimension(scratch):
    np.savetxt("few.csv", np.random.default_rng(0).normal(size=(60, 4)), delimiter=",")
    text = run("demo", "few.csv", "--metric", "cosine").stdout
    assert "few.csv, less 12 rows kept as queries; 48 rows of 4 dimensions, cosine" in text
    assert [line.split()[0] for line in text.splitlines() if line.count("→") == 3] == ["1", "2", "4"]


def test_queries_are_never_among_the_rows(scratch):
    np.save("rows.npy", np.arange(1000.0).reshape(500, 2))
    data = demo._choose_data("rows.npy", 100, None, ReadOptions())
    assert (len(data.rows), data.description) == (100, "the start of rows.npy, less 25 rows kept as queries")
    assert not np.isin(data.queries, data.rows).any()


def test_a_failure_says_why_and_leaves_nothing(scratch, monkeypatch):
    np.save("few.npy", np.ones((3, 4)))
    assert "at least 20 rows" in refusal("demo", "few.npy")
    monkeypatch.setenv("ANNSVC_THREADS", "none")
    assert "ANNSVC_THREADS must be" in refusal("demo", "--rows", 20)
    assert not servers(scratch) and not list(scratch.iterdir())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_the_server_goes_with_the_demo(scratch, number):
    script = "import signal, annsvc.cli; signal.signal(signal.SIGINT, signal.default_int_handler); annsvc.cli.main()"
    with subprocess.Popen([sys.executable, "-c", script, "demo", "--rows", "5000"], stdout=subprocess.PIPE) as process:
        try:
            assert any(b"Streaming" in line for line in process.stdout)
            [server] = servers(scratch)
            process.send_signal(number)
            process.wait(60)
        finally:
            process.kill()
    if number == signal.SIGKILL:
        while servers(scratch):
            psutil.wait_procs([server], 0.05)
    else:
        assert process.returncode == 1
        assert not server.is_running() and not list(scratch.iterdir())


def test_the_console_stays_with_the_files_metadata_until_the_demo_is_stopped(scratch):
    rows = [{"id": n, "vector": [n, n % 7], "n": n} for n in range(60)]
    Path("rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    command = [sys.executable, "-m", "annsvc", "demo", "rows.jsonl", "--console"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stdout if "console" in line)
            url, key = re.search(r"at (\S+) and its key is (\S+)", line).groups()
            with closing(connection_to(url)) as connection:
                headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
                connection.request("POST", "/v1/collections/demo/page", headers=headers)
                page = json.load(connection.getresponse())["rows"]
            process.terminate()
            assert process.wait(60) == 0
        finally:
            process.kill()
    assert [fields["n"] for fields in page["metadata"]] == [vector[0] for vector in page["vectors"]] != []
    assert not servers(scratch) and not list(scratch.iterdir())
