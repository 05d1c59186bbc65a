import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist
from sklearn.decomposition import PCA, KernelPCA
from sklearn.manifold import Isomap
from sklearn.metrics.pairwise import laplacian_kernel

from annsvc import InvalidArgument, offline, reduce
from annsvc.offline import quality

X, UNSEEN = np.split(np.random.default_rng(0).normal(1, 1, (170, 6)) / np.arange(1, 7), [150])


def assert_same_up_to_signs(ours, theirs):
    assert_allclose(ours * np.sign(np.sum(ours * theirs, axis=0)), theirs, atol=1e-4)


def test_mds_of_vectors_and_of_their_distances_both_equal_pca():
    pca = PCA(3).fit(X)
    for given, unseen, options in ((X, UNSEEN, {}), (cdist(X, X), cdist(UNSEEN, X), {"precomputed": True})):
        embedding, model = offline.fit("mds", given, 3, **options)
        assert_same_up_to_signs(embedding, pca.transform(X))
        assert_same_up_to_signs(model.transform(unseen), pca.transform(UNSEEN))


def test_a_few_landmarks_place_every_point_of_a_euclidean_matrix_exactly():
    embedding, _ = offline.fit("mds", cdist(X, X), 8, precomputed=True, landmarks=20)
    assert_allclose(pdist(embedding), pdist(X), atol=1e-4)
    assert not embedding[:, 6:].any()


def test_negative_eigenvalues_of_other_metrics_give_zero_coordinates():
    distances = cdist(X[:20], X[:20], "cityblock")
    embedding, _ = offline.fit("mds", distances, 20, precomputed=True)
    assert np.corrcoef(pdist(embedding), pdist(X[:20], "cityblock"))[0, 1] > 0.95
    assert not embedding[:, -1].any()


def test_projected_mds_is_one_linear_map_that_nearly_keeps_distances():
    wide = X @ np.random.default_rng(1).normal(size=(6, 5000))
    embedding, model = offline.fit("mds", wide, 6, project=1000)
    assert isinstance(model, reduce.Projection)
    assert_allclose(pdist(embedding), pdist(wide), rtol=0.1)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.zeros((3, 4)), "must be square"),
        (np.triu(np.ones((3, 3)), 1), r"symmetric, but \(0, 1\)"),
        (np.eye(3), "zeros on its diagonal"),
        (np.eye(3) - 1, "cannot be negative"),
    ],
)
def test_what_is_no_distance_matrix_is_refused(matrix, message):
    with pytest.raises(InvalidArgument, match=message):
        offline.fit("mds", matrix, 2, precomputed=True)


@pytest.mark.parametrize("options", [{"kernel": "rbf", "gamma": 0.3}, {"kernel": "poly", "gamma": 0.2, "degree": 2}])
def test_kernel_pca_agrees_with_scikit_learn(options):
    (embedding, model), theirs = offline.fit("kernel-pca", X, 8, **options), KernelPCA(8, **options).fit(X)
    assert_same_up_to_signs(embedding, theirs.transform(X))
    assert_same_up_to_signs(model.transform(UNSEEN), theirs.transform(UNSEEN))


def test_kernel_pca_takes_a_given_kernel():
    kernel, unseen = laplacian_kernel(X), laplacian_kernel(UNSEEN, X)
    _, model = offline.fit("kernel-pca", kernel, 3, kernel="precomputed")
    assert_same_up_to_signs(model.transform(unseen), KernelPCA(3, kernel="precomputed").fit(kernel).transform(unseen))


def test_the_default_rbf_kernel_ignores_units_and_origin():
    assert_allclose(offline.fit("kernel-pca", 255 * X + 1e8, 2)[0], offline.fit("kernel-pca", X, 2)[0], atol=1e-4)


def test_isomap_agrees_with_scikit_learn():
    (embedding, model), theirs = offline.fit("isomap", X, 2, neighbors=8), Isomap(n_neighbors=8).fit(X)
    assert_same_up_to_signs(embedding, theirs.embedding_)
    assert_same_up_to_signs(model.transform(UNSEEN), theirs.transform(UNSEEN))


@pytest.mark.parametrize(("matrix", "given"), [(cdist(X, X), "distances"), (X @ X.T, "kernel")])
def test_a_matrix_is_measured_like_the_vectors_it_came_from(matrix, given):
    assert vars(quality.measure(matrix, X[:, :2], given=given)) == pytest.approx(vars(quality.measure(X, X[:, :2])))
