import signal
import time
import urllib.request
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

import annsvc
from annsvc.cli.serve import health, serve
from annsvc.types import CollectionInfo, JobStatus, RecallPoint
from loadtest.durability import kill
from tests.support.server import running_server


def scrape(address):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}/metrics") as response:
        families = text_string_to_metric_families(response.read().decode())
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in families
        for sample in family.samples
    }


def test_metrics_and_the_log_follow_the_calls(secured, pki):
    with annsvc.connect(secured.address, api_key="first-writer", tls_ca=pki / "ca.pem") as database:
        items = database.create_collection("measured", 2)
        items.upsert(range(5), np.ones((5, 2)))
        for _ in range(3):
            items.page()
        with pytest.raises(annsvc.AlreadyExists):
            database.create_collection("measured", 2)
    samples = scrape(secured.wait_for("serving")["metrics"])
    assert samples["annsvc_rows", "measured"] == 5
    assert samples["annsvc_call_seconds_count", "OK", "Page"] == 3
    assert samples["annsvc_call_seconds_count", "ALREADY_EXISTS", "CreateCollection"] == 1
    assert [record["code"] for record in secured.records() if record.get("method") == "Page"] == ["OK"] * 3


def test_a_damaged_collection_does_not_hide_the_metrics_of_others(scripted, caplog):
    caplog.set_level("INFO", "annsvc")
    job, history = JobStatus("1", "reindex", "running"), (RecallPoint(0, 0.5, 0.4, 0.6, 90, 31.5, 0.001),)
    info = CollectionInfo("c", 2, "l2", "int", 9, 0, 0, 1, 64, 99, live_recall=0.5, drift=True, jobs=(job,))
    evidence = {"verdict": "below", "recall_by_k": (annsvc.RecallAtK(20, 0.5, 0.4, 0.6, 90),), "measured_at": 1000}
    fine = replace(info, history=history, max_index_bytes=80, **evidence)
    infos = {"fine": fine, "hurt": replace(info, problem="torn", live_recall=None)}
    opened = [SimpleNamespace(name=name, info=partial(infos.get, name)) for name in infos]
    server = scripted(metrics_listen="127.0.0.1:0", opened=opened)
    address = caplog.records[-1].metrics
    server.backend.list_collections.return_value = ["closed", "fine", "hurt", "lost"]
    server.backend.collection.side_effect = annsvc.DataLoss("torn")
    with annsvc.connect(server.address) as database, pytest.raises(annsvc.DataLoss):
        database.collection("lost")
    samples = scrape(address)
    assert [samples["annsvc_collection_healthy", name] for name in ("lost", "hurt", "fine")] == [0, 0, 1]
    gauges = ("live_recall", "live_recall_low", "live_recall_high", "live_width", "drift", "index_bytes")
    assert [samples[f"annsvc_{name}", "fine"] for name in gauges] == [0.5, 0.4, 0.6, 31.5, 1, 64]
    assert samples["annsvc_jobs", "fine", "running"] == 1
    verdicts = [samples["annsvc_verdict", "fine", each] for each in ("holds", "unsure", "below", "exact")]
    assert verdicts == [0, 0, 1, 0]
    assert (samples["annsvc_recall_at_k", "fine", "20"], samples["annsvc_max_index_bytes", "fine"]) == (0.5, 80)
    assert samples["annsvc_live_recall_age_seconds", "fine"] == pytest.approx(time.time() - 1000, abs=600)
    assert ("annsvc_live_recall", "hurt") not in samples
    assert samples["annsvc_collections",] == 4
    assert mock.call("closed") not in server.backend.collection.call_args_list


def test_the_health_command_needs_no_key_and_fails_when_it_gets_no_answer(secured, pki):
    def exit_code(*arguments):
        return CliRunner().invoke(health, ["--server", *map(str, arguments)]).exit_code

    assert exit_code(secured.address, "--tls-ca", pki / "ca.pem") == 0
    assert exit_code(secured.wait_for("serving")["health"]) == 0
    assert exit_code(secured.address) == 1


def test_every_server_flag_is_also_an_environment_variable():
    assert [option.envvar for option in serve.params] == [f"ANNSVC_{option.name.upper()}" for option in serve.params]


def test_sigterm_lets_a_bulk_load_finish_and_exits_cleanly(tmp_path):
    with running_server(tmp_path) as server, annsvc.connect(server.address) as database:
        items = database.create_collection("items", 2)

        def batches():
            while not items.count():
                yield [1], [[1, 1]]
            server.process.send_signal(signal.SIGTERM)
            server.wait_for("draining")
            yield [2], [[2, 2]]

        items.bulk_upsert(batches())
        assert server.process.wait(60) == 0
        assert server.records()[-1]["message"] == "stopped"
    with annsvc.open(tmp_path) as reopened:
        assert reopened.collection("items").count() == 2


def test_acknowledged_writes_survive_sigkill(tmp_path):
    tally = kill.run(tmp_path, kills=3, rows=2000)
    assert tally.kills == 3
    assert tally.acknowledged.total() > 0


def test_the_kill_check_notices_a_lost_write_and_a_row_that_is_back(database):
    items, rng = database.create_collection("items", kill.DIM), np.random.default_rng(0)
    writer = kill.Writer(100, rng, kill.Tally())
    writer.fill(items)
    [model] = writer.outcomes
    assert kill.verify(items, [{}, model], rng) == model
    for expected in (model | {5: (2, 0)}, {row_id: model[row_id] for row_id in range(99)}):
        with pytest.raises(kill.Mismatch):
            kill.verify(items, [expected], rng)
