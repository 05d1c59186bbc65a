"""A key that is limited to some collections, over gRPC and HTTP alike."""

import re
from contextlib import contextmanager
from types import SimpleNamespace

import grpc
import msgspec
import numpy as np
import pytest

import annsvc
from annsvc import web
from annsvc.inputs.restore_marks import mark_of
from annsvc.rpc import keys, operations
from annsvc.rpc.server import ServerOptions, serving
from annsvc.runtime import consistency
from annsvc.web import console
from annsvc.web.routes import ROUTES
from tests.rpc.conftest import scripted, stub  # noqa: F401
from tests.rpc.support import Blocker
from tests.support.cli import run

RING = "admin", "tenant mine shared-* un* door"
NAMING = {"collection", "name", "alias"}  # The fields that name a collection or an alias.
SAMPLES = {"dim": 2, "reduced_dim": 2, "where": {"a": 1}}  # For the fields that are required, and are not text.
NAMELESS = {"ListCollections", "ListAliases"}
# Another's collection, none at all, another's alias of the tenant's collection, the tenant's alias of another's, the
# mark of another's restore, and names that only resemble the tenant's.
FORBIDDEN = "secret", "absent", "secret-alias", "door", mark_of("secret"), mark_of(mark_of("secret")), "mine2", "shared"


@pytest.fixture(scope="module", params=["folder", "bucket"])
def site(request, tmp_path_factory):
    folder, site = tmp_path_factory.mktemp("tenants"), SimpleNamespace()

    @contextmanager
    def front(gate, address):
        with web.serving(gate, address, web.HttpOptions("127.0.0.1:0", 60)) as site.url:
            yield site.url

    with annsvc.open(folder / "data", bucket=f"file://{folder}/bucket" if request.param == "bucket" else None) as db:
        for name in ("mine", "shared-a", "secret", mark_of("secret2")):
            db.create_collection(name, 2).upsert([1], [[1, 2]], [{"owner": name}])
        for alias, name in {"secret-alias": "mine", "door": "secret", "shared-alias": "mine"}.items():
            db.set_alias(alias, name)
        options = ServerOptions("127.0.0.1:0", keys.KeyRing(RING))
        with serving(db, options, lambda: None, {"http": front}) as site.address:
            site.db = db
            with annsvc.connect(site.address, api_key="tenant") as site.tenant:
                yield site


def state(db):
    return db.list_collections(), db.list_aliases(), db.collection("secret").page().metadata


def places(descriptor):
    """The paths of the fields in a request that name a collection."""
    for field in descriptor.fields:
        if field.name in NAMING:
            yield (field.name,)
        elif field.message_type and field.message_type.name.endswith("Request"):
            yield from ((field.name, *path) for path in places(field.message_type))


def nested(values):
    request = {}
    for (*outer, last), value in values.items():
        (request.setdefault(outer[0], {}) if outer else request)[last] = value
    return request


def check_refusals(name, fields, ask):
    """`ask(names)` gives the error and all else that is said. Each field in turn gets each forbidden name."""
    assert bool(fields) != (name in NAMELESS), name
    if not fields:
        error, said = ask({})
        assert error is None and "mine" in said and not re.search("secret|door", said), name
    for field in fields:
        own = {each: f"shared-new{number}" for number, each in enumerate(fields)}
        answers = {
            (error, said.replace(forbidden, "NAME"))
            for forbidden in FORBIDDEN
            for error, said in [ask(own | {field: forbidden})]
        }
        assert [error for error, _ in answers] == ["PermissionDenied"], (name, field, answers)
        assert ask(own)[0] != "PermissionDenied", name


def test_every_rpc_refuses_what_is_not_the_keys_whether_or_not_it_exists(site, stub):  # noqa: F811
    before = state(site.db)
    for name, operation in operations.OPERATIONS.items():
        method, call = operation.method, stub(site.address, name)

        def ask(names, method=method, call=call):
            request = nested(names) | ({"dim": 2} if method.name == "CreateCollection" else {})
            try:
                answer = call(
                    iter([request]) if method.streams_requests else request, metadata=keys.credentials("tenant")
                )
                return None, str(list(answer) if method.streams_responses else answer)
            except grpc.RpcError as failure:
                told = dict(failure.trailing_metadata())
                return told["annsvc-error"], f"{failure.details()} {told}"

        check_refusals(name, list(places(method.request.DESCRIPTOR)), ask)
    assert state(site.db) == before


def test_every_http_route_does_the_same(site, ask_at):
    before = state(site.db)
    for route in (*ROUTES.values(), *console.ROUTES):
        name, fields = route.operation.method.name, msgspec.structs.fields(route.takes)
        needed = {each.name: SAMPLES.get(each.name, "x") for each in fields if each.required}

        def ask(names, route=route, needed=needed):
            path, rest = route.path.format(job_id="1", **names), needed | names
            rest = {field: value for field, value in rest.items() if field not in route.parameters}
            if not route.has_body:
                path, rest = path + "?" + "&".join(f"{field}={value}" for field, value in rest.items()), None
            reply = ask_at(site.url, path, rest, route.verb, {"Authorization": "Bearer tenant"})
            return None if reply.status == 200 else reply.json["error"], reply.raw.decode()

        check_refusals(name, sorted(NAMING & {*route.parameters, *(each.name for each in fields)}), ask)
    assert state(site.db) == before


def test_a_tenant_has_the_run_of_its_own_names(site):
    db = site.tenant
    assert (db.list_collections(), db.list_aliases()) == (["mine", "shared-a"], {"shared-alias": "mine"})
    db.create_collection("shared-b", 2).upsert([5], [[1, 1]])
    db.set_alias("shared-live", "shared-b")
    site.db.set_alias("secret-link", "shared-b")
    assert db.collection("shared-live").query([1, 1]).ids.tolist() == [5]
    with pytest.raises(annsvc.PermissionDenied):
        db.create_collection("door", 2, exist_ok=True, target_recall=0.5)
    assert db._transport.call(operations.DROP_COLLECTION, {"name": "shared-b"}).aliases == ["shared-live"]


def test_a_handle_does_not_follow_its_alias_to_anothers_collection(site):
    site.db.set_alias("shared-moving", "mine")
    items = site.tenant.collection("shared-moving")
    assert [items.query([1, 2]).ids.size for _ in range(3)] == [1] * 3
    site.db.set_alias("shared-moving", "secret")
    for call in (lambda: items.query([1, 2]), items.page, lambda: items.delete([1])):
        with pytest.raises(annsvc.PermissionDenied) as caught:
            call()
        assert "secret" not in str(caught.value)
    site.db.delete_alias("shared-moving")


def test_a_tenant_backs_up_and_restores_only_its_own(site, tmp_path):
    (tmp_path / "key").write_text(RING[1])
    where = "--server", site.address, "--api-key-file", tmp_path / "key"
    assert "secret" not in run("backup", tmp_path / "all", *where).output
    assert b"secret" not in (tmp_path / "all").read_bytes()
    for name in ("mine", "shared-a"):
        site.tenant.drop_collection(name)
    run("restore", tmp_path / "all", *where)
    assert site.tenant.list_collections() == ["mine", "shared-a"]
    assert site.tenant.collection("mine").page().metadata == [{"owner": "mine"}]


def test_a_query_never_rides_in_the_batch_of_a_key_with_other_rights(scripted):  # noqa: F811
    server, outcomes = scripted(keys=keys.KeyRing(RING), client={"api_key": "admin"}), []
    server.script.query.side_effect = work = Blocker()
    for key in ("admin", "admin", "tenant"):
        call = server.gate.admit(operations.QUERY, f"Bearer {key}", lambda: True)
        arguments = {"collection": "secret", "vectors": np.ones(2, np.float32)}
        operations.submit_query(arguments, call, lambda outcome, key=key: outcomes.append((key, type(outcome))))
        assert work.entered.wait(30)
    work.release.set()
    server.gate.batcher.close()
    assert [key for key, kind in outcomes if kind is annsvc.PermissionDenied] == ["tenant"]


def test_one_tenant_cannot_replay_the_call_of_another(scripted, stub):  # noqa: F811
    ring, asked = keys.KeyRing(["admin", "first items", "second items"]), []
    server = scripted(replica=True, keys=ring, client={"api_key": "admin"})
    server.backend._collection.return_value = server.script
    server.script.delete.side_effect = lambda **_: asked.append(consistency.current.get().call) or 0
    for name in (consistency.new_call(), "order 17"):
        asked.clear()
        for key in ("admin", "first", "second", "first"):
            headers = (*keys.credentials(key), ("annsvc-call", name))
            stub(server.address, "Delete")({"collection": "items"}, metadata=headers)
        assert (asked[0], asked[1], len(set(asked))) == (name, asked[3], 3)
        assert name == "order 17" or all(re.fullmatch(name[:14] + "[0-9a-f]{16}", each) for each in asked)
