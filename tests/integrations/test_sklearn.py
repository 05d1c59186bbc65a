import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from annsvc import reduce
from annsvc.integrations.sklearn import Reducer

X, Y = load_iris(return_X_y=True)
BY_NAME = (  # Those that scikit-learn runs on its own transformers, but leaves out of `check_estimator`.
    estimator_checks.check_dataframe_column_names_consistency,
    estimator_checks.check_get_feature_names_out_error,
    estimator_checks.check_set_output_transform,
    estimator_checks.check_transformer_get_feature_names_out,
    estimator_checks.check_transformer_get_feature_names_out_pandas,
)


@pytest.mark.parametrize("method", ["jl", "pca", "diffred"])
def test_it_passes_scikit_learns_estimator_checks(method):
    results = estimator_checks.check_estimator(Reducer(method), on_skip=None)
    assert all(result["status"] == "passed" or "array_api" in result["check_name"] for result in results)
    for check in BY_NAME:
        check("Reducer", Reducer(method))


def test_pca_agrees_with_scikit_learns():
    ours, theirs = Reducer("pca", 3).fit(X), PCA(3).fit(X)
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=1e-4)
    np.testing.assert_allclose(ours.mean_, theirs.mean_, atol=1e-5)
    restored = ours.inverse_transform(ours.transform(X))
    np.testing.assert_allclose(restored, theirs.inverse_transform(theirs.transform(X)), atol=1e-4)


def test_the_seed_the_metric_and_the_options_reach_the_fit():
    reducer = Reducer("diffred", 3, metric="cosine", options={"k1": 1}, random_state=7)
    expected = reduce.fit("diffred", X, 3, metric="cosine", k1=1, seed=7).transform(X)
    np.testing.assert_array_equal(reducer.fit_transform(X), expected)


def test_a_grid_search_chooses_a_method_and_a_dimension():
    grid = {"reducer__method": ["jl", "pca", "diffred"], "reducer__n_components": [1, 3]}
    search = GridSearchCV(make_pipeline(Reducer(), KNeighborsClassifier()), grid, cv=3, error_score="raise").fit(X, Y)
    assert search.best_params_["reducer__n_components"] == 3
    assert search.best_score_ > 0.95


def test_word_counts_go_through_a_pipeline_and_come_out_named():
    texts = ["red apple pie", "green apple pie", "fast red car", "fast blue car"]
    pipeline = make_pipeline(CountVectorizer(), Reducer("pca", 2).set_output(transform="pandas"))
    frame = pipeline.fit_transform(texts)
    assert isinstance(frame, pd.DataFrame)
    assert list(frame.columns) == list(pipeline.get_feature_names_out()) == ["reducer0", "reducer1"]
    assert np.sign(frame["reducer0"] * frame["reducer0"][0]).tolist() == [1, 1, -1, -1]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"method": "umap"}, "method"),
        ({"n_components": 5}, "n_components"),
        ({"options": {"seed": 1}}, "no option 'seed'"),
        ({"options": 3}, "must be a dict"),
        ({"metric": "dot"}, "metric"),
    ],
)
def test_a_bad_parameter_is_a_value_error_that_names_it(parameters, message):
    with pytest.raises(ValueError, match=message):
        Reducer(**parameters).fit(X)
