import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import colormaps
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist
from sklearn.decomposition import PCA

from annsvc.cli import main
from annsvc.formats import read_table

X = (np.random.default_rng(0).normal(size=(60, 6)) / np.arange(1, 7)).astype(np.float32)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", X)
    records = (
        {"id": f"é,{row}", "vector": vector, "kind": ["a", "$b^$", None][row % 3], "size": row / 2 if row else None}
        for row, vector in enumerate(X.tolist())
    )
    Path("rows.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_fit_writes_the_embedding_and_a_model_that_transform_applies():
    report = json.loads(run("fit rows.npy --method pca --dim 2 --json").stdout)
    pca = PCA(2).fit(X)
    assert_allclose(np.load("rows-pca-2.npy"), pca.transform(X), atol=1e-4)
    before, after = pdist(X), pdist(pca.transform(X))
    assert report["stress"] == pytest.approx(np.linalg.norm(before - after) / np.linalg.norm(before), rel=1e-4)
    assert report["m1"] == pytest.approx(1 - pca.explained_variance_ratio_.sum(), rel=1e-4)
    np.save("new.npy", X[:5] + 1)
    run("transform rows-pca-2.model new.npy")
    assert_allclose(np.load("new-pca-2.npy"), pca.transform(X[:5] + 1), atol=1e-4)


def test_options_reach_the_method_and_the_summary():
    text = " ".join(run("fit rows.npy --method diffred --dim 6 --option k1=6 --option center=false").stdout.split())
    assert "k1 6 k2 0 Stress 0.0000 on 1,770 pairs" in text
    assert "recall@10 1.000" in text


def test_epsilon_chooses_the_dimension_and_says_what_was_checked():
    np.save("wide.npy", np.random.default_rng(0).integers(3, size=(20, 70_000), dtype=np.int8))
    report = json.loads(run("fit wide.npy --method jl-fast --epsilon 0.5 --json").stdout)
    assert np.load("wide-jl-fast.npy").shape == (20, 216)
    assert report["details"]["checked"] == "all pairs"


@pytest.mark.parametrize("name", ["out.csv", "out.npz"])
def test_an_embedding_with_ids_reads_back_unchanged(name):
    run(f"fit rows.jsonl --method isomap --dim 2 -o {name}")
    run("transform out.model rows.npy -o plain.npy")
    table = read_table(name)
    assert table.ids.tolist() == [f"é,{row}" for row in range(60)]
    assert_array_equal(table.vectors, np.load("plain.npy"))


def test_a_distance_matrix_is_measured_as_distances():
    np.save("distances.npy", cdist(X, X))
    report = json.loads(run("fit distances.npy --method mds --dim 6 --option precomputed=true --json").stdout)
    assert max(report["stress"], report["m1"]) < 1e-4
    assert report["recall"] == 1


def test_a_method_without_a_map_says_so_twice():
    assert "cannot map unseen points" in run("fit rows.npy --method tsne --dim 2").stderr
    assert "cannot map unseen points" in run("transform rows-tsne-2.model rows.npy -o new.npy", 2).stderr
    assert not Path("new.npy").exists()


@pytest.mark.parametrize(
    ("arguments", "colours"),
    [
        ("--dim 1", [colormaps["tab10"](0)]),
        ("--dim 2 --color kind", [colormaps["tab10"](0), colormaps["tab10"](1)]),
        ("--dim 2 --color size", [colormaps["viridis"](1.0)]),
    ],
)
def test_the_plot_shows_the_colours_of_the_column(arguments, colours):
    run(f"fit rows.jsonl {arguments} --plot plot.png")
    pixels = imread("plot.png")[:, :950]  # Left of the legend.
    for colour in colours:
        assert (np.abs(pixels - colour).max(axis=2) < 0.01).any()


def test_existing_files_are_replaced_only_on_request():
    run("fit rows.npy --dim 2 -o out.npy")
    assert "pass --overwrite" in run("fit rows.npy --dim 3 -o out.npy", 2).stderr
    run("fit rows.npy --dim 3 -o out.npy --overwrite")
    assert np.load("out.npy").shape == (60, 3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit rows.npy", "give --dim"),
        ("fit rows.npy --dim 7", "from 1 to 6"),
        ("fit rows.npy --epsilon 0.5", "pca has no option 'epsilon'"),
        ("fit rows.npy --dim 2 --option k1", "NAME=VALUE"),
        ("fit rows.npy --dim 2 --seed -1", "seed must be"),
        ("fit absent.npy --dim 2", "absent.npy"),
        ("fit rows.npy --dim 2 -o rows.npy --overwrite", "also an input"),
        ("fit rows.npy --dim 2 -o out.txt", ".npy, .npz, .csv"),
        ("fit rows.npy --dim 2 --model absent/m", "no folder absent"),
        ("fit rows.jsonl --dim 2 --plot p.png --color label", "its columns are kind, size"),
        ("transform rows.npy rows.npy", "not an annsvc model"),
    ],
)
def test_a_bad_request_is_named_and_writes_nothing(line, message):
    assert message in run(line, 2).stderr
    assert sorted(path.name for path in Path().iterdir()) == ["rows.jsonl", "rows.npy"]
    assert_array_equal(np.load("rows.npy"), X)
