from concurrent.futures import ThreadPoolExecutor

import pytest

import annsvc


@pytest.fixture(autouse=True)
def no_aliases_left(db):
    yield
    for alias in db.list_aliases():
        db.delete_alias(alias)


def test_exist_ok_gives_the_collection_only_if_the_schema_is_the_same(db):
    db.create_collection("items", 2, "cosine", exist_ok=True).upsert([1], [[1, 0]])
    assert db.create_collection("items", 2, "cosine", exist_ok=True).count() == 1
    for schema, cause in [((3, "cosine"), "dim"), ((2, "l2"), "metric"), ((2, "cosine", "str"), "id_type")]:
        with pytest.raises(annsvc.AlreadyExists, match=cause):
            db.create_collection("items", *schema, exist_ok=True)


def test_a_handle_follows_its_alias_to_another_dimension(db, create):
    old, new = create([[1, 0]]), create([[0, 0, 1], [0, 1, 0]])
    db.set_alias("live", old.name)
    live = db.collection("live")
    assert (live.name, live.query([1, 0]).ids.tolist()) == ("live", [0])
    db.set_alias("live", new.name)
    assert live.query([0, 1, 0]).ids.tolist() == [1, 0]
    live.upsert([2], [[1, 1, 1]])
    assert (live.dim, old.count(), new.count()) == (3, 1, 3)
    assert db.list_aliases() == {"live": new.name} and "live" not in db.list_collections()
    db.delete_alias("live")
    with pytest.raises(annsvc.NotFound):
        live.count()
    assert new.count() == 3


def test_no_query_fails_or_mixes_collections_while_an_alias_switches(db, create):
    both = [create([[1, 0], [0, 1]], [{"model": model}] * 2) for model in range(2)]
    db.set_alias("live", both[0].name)
    live = db.collection("live")
    with ThreadPoolExecutor(2) as pool:
        answers = pool.map(lambda _: live.query([1, 0], include_metadata=True).metadata, range(60))
        for turn in range(10):
            db.set_alias("live", both[turn % 2].name)
        assert all(first == second for first, second in answers)


def test_aliases_and_collections_share_their_names(db, create):
    first, second = create(2), create(2)
    db.set_alias("live", first.name)
    for call, error in [
        (lambda: db.set_alias(second.name, first.name), annsvc.AlreadyExists),
        (lambda: db.create_collection("live", 2), annsvc.AlreadyExists),
        (lambda: db.set_alias("live", "absent"), annsvc.NotFound),
        (lambda: db.set_alias("no name", first.name), annsvc.InvalidArgument),
        (lambda: db.delete_alias(second.name), annsvc.NotFound),
    ]:
        with pytest.raises(error):
            call()
    assert db.list_aliases() == {"live": first.name}


def test_dropping_a_collection_names_the_aliases_that_go_with_it(db, create, caplog):
    first, second, bare = create(2), create(2), create(2)
    for alias, collection in (("live", first), ("blue", first), ("green", second)):
        db.set_alias(alias, collection.name)
    assert (db.drop_collection(bare.name), caplog.messages) == (None, [])
    db.drop_collection(first.name)
    assert caplog.messages == [f'collection "{first.name}" was dropped with its aliases: blue, live']
    assert db.list_aliases() == {"green": second.name}
