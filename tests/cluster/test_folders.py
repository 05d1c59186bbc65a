import shutil
from pathlib import Path

import pytest

import annsvc
from annsvc.cluster.folders import Catalogue, Entry, survey
from annsvc.storage import files
from annsvc.types import Schema

ITEMS = Entry("01", Schema("items", 3, "cosine", "str"), ("here", "away"))
ELSEWHERE = Entry("02", Schema("elsewhere", 2), ("far",))


@pytest.fixture
def data(tmp_path):
    return shutil.copytree(Path(__file__).parent / "fixtures" / "v1", tmp_path / "data")


def test_version_1_is_read_with_the_collections_of_other_nodes(data):
    assert survey(data, Catalogue()) == (Catalogue(frozenset([ITEMS, ELSEWHERE]), frozenset(["00"])), ["here"])


@pytest.mark.parametrize("name", ["cluster.json", "shards/here/shard.json"])
def test_a_newer_version_is_refused_by_name(data, name):
    (data / name).write_text((data / name).read_text().replace('"format_version": 1', '"format_version": 99'))
    with pytest.raises(annsvc.FailedPrecondition, match=rf"{Path(name).name} has format version 99"):
        survey(data, Catalogue())


def test_a_collection_dropped_while_the_node_was_away_is_removed_once_its_actor_has_ended(data):
    with files.lock_folder(data / "shards" / "here"):
        catalogue, held = survey(data, Catalogue(dropped=frozenset([ITEMS.token])))
        assert (list(catalogue.by_name()), held) == (["elsewhere"], [])
        assert (data / "shards" / "here").exists()
    assert ITEMS not in survey(data, Catalogue(frozenset([ITEMS])))[0].entries
    assert not (data / "shards" / "here").exists()


def test_a_damaged_catalogue_is_written_again_from_the_shards_and_the_other_nodes(data):
    (data / "cluster.json").write_text("{")
    survey(data, Catalogue(frozenset([ELSEWHERE])))
    assert survey(data, Catalogue())[0].entries == {ITEMS, ELSEWHERE}


def test_a_shard_with_a_damaged_manifest_is_neither_forgotten_nor_removed(data):
    (data / "shards" / "here" / "shard.json").write_text("{")
    catalogue, held = survey(data, Catalogue())
    assert (ITEMS in catalogue.entries, held) == (True, ["here"])
