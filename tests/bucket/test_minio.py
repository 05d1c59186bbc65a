"""Against a real object store. This is the short version of `loadtest.replicas.failover`."""

import os
import traceback
import urllib.request

import pytest

import annsvc
from tests.support import failover
from tests.support.object_store import BUCKET, object_store, program

pytestmark = pytest.mark.skipif(not program("minio"), reason="needs MinIO, which .ci/run installs")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with object_store("minio", tmp_path_factory.mktemp("minio")) as running:
        yield running


def test_nothing_acknowledged_is_lost_and_no_call_fails_while_servers_do(store, tmp_path):
    with failover.Fleet(store, tmp_path, arguments=("--metrics-listen", "127.0.0.1:0")) as fleet:
        with failover.Load(fleet.addresses, clients=3, pause=0.05) as load:
            failover.kill_or_freeze(fleet, load, 0, 0)
            failover.kill_or_freeze(fleet, load, 1, 4)
            fleet.stop(2)
            fleet.start(2)
            failover.restart_store(store, load)
            failover.lose_every_cache(fleet, load)
        load.verify()
        assert (load.wrong, load.failures) == ([], [])
        assert not any(store.secret in server.log() for server in fleet.servers)
        with urllib.request.urlopen(f"http://{fleet.servers[0].wait_for('serving')['metrics']}/metrics") as answer:
            metrics = answer.read().decode()
    for name in (
        'lag_seconds{collection="items"}',
        "commit_seconds_count",
        "commit_conflicts_total",
        "bucket_reachable 1",
    ):
        assert f"\nannsvc_{name}" in metrics


@pytest.mark.parametrize(
    ("bucket", "variables", "error", "cause"),
    [
        (BUCKET, {"AWS_SECRET_ACCESS_KEY": "not-the-secret"}, annsvc.PermissionDenied, "refuses these credentials"),
        ("absent", {}, annsvc.FailedPrecondition, "does not exist"),
        (BUCKET, {"AWS_ALLOW_HTTP": "false"}, annsvc.Unavailable, "AWS_ALLOW_HTTP=true"),
    ],
)
def test_a_bucket_that_cannot_be_used_says_why_and_shows_no_key(
    store, tmp_path, monkeypatch, bucket, variables, error, cause
):
    for name, value in (store.variables | variables).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(error, match=cause) as refusal:
        annsvc.open(tmp_path, bucket=f"s3://{bucket}/refused")
    shown = "".join(traceback.format_exception(refusal.value))
    assert not any(os.environ[name] in shown for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"))
