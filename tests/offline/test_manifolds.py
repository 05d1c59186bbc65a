import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist

from annsvc import InvalidArgument, offline, reduce
from annsvc.reduce import measures


def swiss_roll(count):
    """Points spread evenly over the roll, and where each lies on the flat sheet."""
    rng = np.random.default_rng(0)
    angle, height = np.sqrt(rng.uniform(1.5**2, 4.5**2, count)) * np.pi, rng.uniform(0, 21, count)
    rolled = np.column_stack([angle * np.cos(angle), height, angle * np.sin(angle)])
    return rolled, np.column_stack([angle**2 / 2, height])


def blobs(count):
    """Three distant clusters, and each row's cluster."""
    rng, labels = np.random.default_rng(0), np.arange(count) % 3
    return rng.normal(size=(count, 8)) + 30 * np.eye(8)[labels], labels


def nearest_labels(points, others, labels):
    return labels[np.argsort(cdist(points, others))[:, 1]]


@pytest.mark.parametrize(
    ("method", "options"), [("isomap", {}), ("isomap", {"landmarks": 600, "neighbors": 7}), ("mvu", {})]
)
def test_the_swiss_roll_unrolls_where_pca_folds_it(method, options):
    X, sheet = swiss_roll(800)
    unrolled, folded = pdist(offline.fit(method, X, 2, **options)[0]), pdist(reduce.fit("pca", X, 2).transform(X))
    assert np.corrcoef(unrolled, pdist(sheet))[0, 1] > 0.97
    assert np.corrcoef(folded, pdist(sheet))[0, 1] < 0.5
    assert unrolled.mean() == pytest.approx(pdist(sheet).mean(), rel=0.2)


def test_exact_mvu_straightens_a_chain_and_keeps_its_links():
    angle = np.cumsum(np.linspace(0.1, 0.3, 20))  # Each point's nearest is the one before it.
    X = np.column_stack([np.cos(angle), np.sin(angle)])
    embedding, _ = offline.fit("mvu", X, 1, neighbors=1)
    assert_allclose(np.abs(np.diff(embedding[:, 0])), np.linalg.norm(np.diff(X, axis=0), axis=1), rtol=0.02)
    assert np.ptp(embedding) == pytest.approx(angle[-1] - angle[0], rel=0.02)


@pytest.mark.parametrize("method", ["isomap", "mvu"])
def test_a_disconnected_graph_is_explained(method):
    with pytest.raises(InvalidArgument, match=r"falls into 3 pieces, of 20 to 21 rows\. Raise neighbors"):
        offline.fit(method, blobs(61)[0], 2)


def test_the_autoencoder_reconstructs_unseen_points_of_a_helix_better_than_pca():
    angle = np.random.default_rng(0).uniform(0, 1.5 * np.pi, 600)
    X, unseen = np.split(np.column_stack([np.cos(angle), np.sin(angle), angle / 3]) * 100 + 1000, [500])
    _, model = offline.fit("autoencoder", X, 1, epochs=100)
    assert (
        measures.reconstruction_error(unseen, model)
        < measures.reconstruction_error(unseen, reduce.fit("pca", X, 1)) / 10
    )


def test_sparse_pca_finds_the_columns_behind_each_factor():
    rng = np.random.default_rng(0)
    X = rng.normal(0, 0.1, (300, 12))
    X[:, :3] += 2 * rng.normal(size=(300, 1))
    X[:, 6:10] += rng.normal(size=(300, 1))
    _, model = offline.fit("sparse-pca", X, 2)
    assert [np.flatnonzero(column).tolist() for column in model.matrix.T] == [[0, 1, 2], [6, 7, 8, 9]]


def test_tsne_keeps_clusters_and_rescales_to_the_variance_of_the_rows():
    X, labels = blobs(60)
    embedding, _ = offline.fit("tsne", X, 2, rescale=True)
    assert (nearest_labels(embedding, embedding, labels) == labels).all()
    assert measures.m1(X, embedding) < 1e-5


def test_umap_keeps_clusters_and_maps_unseen_points_after_a_reload(tmp_path):
    X, labels = blobs(75)
    embedding, model = offline.fit("umap", X[:60], 2, landmarks=51, neighbors=8, rescale=True)
    assert (nearest_labels(embedding, embedding, labels) == labels[:60]).all()
    assert measures.m1(X[:60], embedding) < 0.1
    model.save(tmp_path / "model")
    unseen = offline.load(tmp_path / "model").transform(X[60:])
    assert (nearest_labels(unseen, embedding, labels) == labels[60:]).all()
    assert_allclose(unseen, model.transform(X[60:]))
