"""What crosses to an actor: a method's name and plain arguments, between equal versions only."""

import pickle
from types import SimpleNamespace

import pytest

import annsvc
from annsvc.cluster import calls
from annsvc.cluster.actor import ShardActor
from annsvc.cluster.folders import Entry
from annsvc.cluster.remote import RemoteShard
from annsvc.types import Schema

ENTRY = Entry("token", Schema("items", 2), ("first", "second"))


@pytest.fixture
def actor(tmp_path, monkeypatch):
    """An actor's own code, called in this process."""
    context = SimpleNamespace(was_current_actor_reconstructed=False)
    monkeypatch.setattr("ray.get_runtime_context", lambda: context)
    actor = ShardActor(tmp_path, "second", vacant=True)
    assert actor.create(ENTRY) is None
    monkeypatch.setattr("ray.get_actor", lambda _: SimpleNamespace(serve=SimpleNamespace(remote=actor.serve)))
    monkeypatch.setattr("ray.get", lambda answer, timeout: answer)
    yield actor
    actor.drop()


def test_only_the_methods_of_the_protocol_can_be_named(actor):
    link = calls.Link(ENTRY, 1)
    assert RemoteShard(link).count(None) == 0
    for name in ("close", "opener", "__init__"):
        with pytest.raises(annsvc.InvalidArgument, match="no call named"):
            link.call("shard", name)


def test_another_version_is_refused_with_both_names(actor, monkeypatch):
    ours = calls.VERSION
    monkeypatch.setattr(calls, "VERSION", "9.0.0+calls.1")
    with pytest.raises(annsvc.FailedPrecondition, match="shard second") as refusal:
        RemoteShard(calls.Link(ENTRY, 1)).count(None)
    assert f"runs annsvc {ours}, but its caller runs 9.0.0+calls.1" in str(refusal.value)


def test_a_release_without_versions_is_refused_on_either_side(actor, monkeypatch):
    assert "its caller runs 0.2.0 or earlier" in str(pickle.loads(actor.call(b"token call items\n")))
    monkeypatch.setattr("ray.get_actor", lambda _: SimpleNamespace(call=None))
    with pytest.raises(
        annsvc.FailedPrecondition, match=r'shard 1 of collection "items" runs annsvc 0\.2\.0 or earlier'
    ):
        RemoteShard(calls.Link(ENTRY, 1)).count(None)
