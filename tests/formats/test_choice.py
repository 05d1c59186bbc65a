"""Which columns are the id and the vector, and what is refused for want of evidence."""

import re
import shlex

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.formats.samples import IDS, TITLES, VECTORS, X, in_base64, lines

DECOYS = {"price": [19.5, 24.0, 7.25, 60.0], "rating": [4.5, 3.5, 4.0, 2.5]}
MANY_DECOYS = DECOYS | {"weight": [0.5] * 4, "height": [1.5] * 4, "depth": [2.5] * 4}


@pytest.fixture(params=["jsonl", "parquet"])
def write(request, tmp_path):
    def write(**columns):
        table, path = pa.table({"id": IDS} | columns), tmp_path / f"a.{request.param}"
        pq.write_table(table, path) if request.param == "parquet" else path.write_text(lines(table.to_pylist()))
        return path

    return write


def offered(message):
    """The options in each set of flags that a refusal prints."""
    found = re.findall(r"(?:--(?:id|vector)-column (?:'[^']*'|\S*[^\s,]) ?)+", message)
    pairs = ([*zip(words[::2], words[1::2], strict=True)] for words in map(shlex.split, found))
    return [{name[2:].replace("-", "_"): value for name, value in flags} for flags in pairs]


HIDDEN = {
    "in an object": {"model": [{"embedding": vector} for vector in VECTORS]},
    "under an unknown name": {"output": [{"dense": vector} for vector in VECTORS]},
    "in a list of one": {"predictions": [[{"embeddings": {"values": vector}}] for vector in VECTORS]},
    "in JSON text": {"model": [lines([{"embedding": vector}]) for vector in VECTORS]},
    "as an object of positions": {"embedding": [dict(zip("0123", vector, strict=True)) for vector in VECTORS]},
    "in base64": {"embedding": list(map(in_base64, VECTORS))},
    "in base64 under an unknown name": {"data": list(map(in_base64, VECTORS))},
    "in nested base64": {"model": [{"embedding": in_base64(vector)} for vector in VECTORS]},
}


@pytest.mark.parametrize("how", HIDDEN)
def test_a_hidden_vector_is_found_beside_other_numbers(write, rows, how):
    assert rows(write(**DECOYS, **HIDDEN[how])) == (IDS, VECTORS, pd.DataFrame(DECOYS).to_dict("records"))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"embedding": [None] * 4}, "is empty"),
        ({"text_vector": [""] * 4}, "is empty"),
        ({"features": [[]] * 4}, "is empty"),
        ({"emb_0": [None] * 4, "emb_1": [None] * 4}, "is empty"),
        ({"model": [{"embedding": None, "name": "m"}] * 4}, '"model.embedding"'),
        ({"embedding": ["<Tensor at 0x7f>"] * 4}, "not a number"),
        ({"embedding": [VECTORS] * 4}, "4 vectors"),
        ({"chunks": [[{"e": vector} for vector in VECTORS]] * 4}, "several vectors"),
        ({"features": [{"indices": [1, 7], "values": [0.5, 1.5]}] * 4}, "sparse"),
        ({"blob": [in_base64(np.arange(200) % 251, "u1")] * 4}, "encoded data"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_other_numbers_never_stand_in_for_a_vector_that_cannot_be_read(write, rows, refusal, columns, cause):
    path = write(**MANY_DECOYS, **columns)
    assert cause in refusal(path)
    assert rows(path, **offered(refusal(path))[-1])[1][0] == [19.5, 4.5, 0.5, 1.5, 2.5]


@pytest.mark.parametrize("other", [{"title": TITLES}, {"encoding": [None] * 4}, {"payload": [{"n": 1}] * 4}])
def test_two_attributes_of_a_record_are_too_weak(write, refusal, other):
    assert "--vector-column price:rating" in refusal(write(**DECOYS, **other))


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("name,height,weight\nann,1.5,60\n", [1.5, 60]),
        ("title,lat,lon\nthe old mill,1.5,60\n", [1.5, 60]),
        ("length,width,depth,mass,notes,zip\n1.5,2,3,4,,01234\n", [1.5, 2, 3, 4]),
        ("file,height,weight,at\n3e1ffbe3eeb1c97efe1932a285b94cdf,1,2,2024-01-02T03:04:05+00:00\n", [1, 2]),
        ("x0,x1,embedding_model,has_embedding\n1.5,2,tiny,true\n", [1.5, 2]),
        ("embedding,image_embedding\n1.5 2,\n", [1.5, 2]),
        ("members_1,members_2,encoding\n3,4,1.5 2\n", [1.5, 2]),
        ("feature_1,feature_2,feature_3,encoding\n1,0,1,1.5 2\n", [1.5, 2]),
        ("feature_1,feature_2,box\n1.5,2,3.5 4\n", [1.5, 2]),
        ("id,emb,emb.1\na,1.5,2\n", [1.5, 2]),
        ("id,v,v_1,v_2\na,1.5,2,3\n", [1.5, 2, 3]),
        ("id,dim,dim2,dim3\na,1.5,2,3\n", [1.5, 2, 3]),
    ],
)
def test_names_and_values_together_decide(save, rows, text, first):
    assert rows(save("a.csv", text))[1] == [first]


@pytest.mark.parametrize(
    ("text", "choices"),
    [
        ("a1,b1,a2,b2\n1,2,3,4\n", [[1, 3], [2, 4]]),
        ("feature_1,feature_2,encoding\n1.5,2,3.5 4 5\n", [[1.5, 2], [3.5, 4, 5]]),
        ("title vec,body vec\n1 2,3 4\n", [[1, 2], [3, 4]]),
    ],
)
def test_a_conflict_is_refused_with_flags_that_work(save, rows, refusal, text, choices):
    path = save("a.csv", text)
    assert [rows(path, **options)[1][0] for options in offered(refusal(path))] == choices


@pytest.mark.parametrize("absent", [{}, {"embedding": None}])
def test_a_vector_that_the_first_rows_lack_is_still_the_vector(save, rows, refusal, absent):
    records = [
        {"id": n, "price": 0.5, "rating": 1.5} | (absent if n < 300 else {"embedding": [1, 2, 3]}) for n in range(301)
    ]
    path = save("a.jsonl", lines(records))
    assert "line 1: the row has no vector" in refusal(path)
    assert rows(path, skip_bad_rows=True)[:2] == ([300], [[1, 2, 3]])


@pytest.mark.parametrize("dtype", ["float32", "float16", "float64", "int8", "uint8"])
def test_bytes_are_read_only_as_a_type_that_is_named_or_evident(tmp_path, save, rows, refusal, dtype):
    matrix = (np.random.default_rng(0).random((4, 16)) * (100 if "int" in dtype else 1)).astype(dtype)
    pq.write_table(pa.table({"id": IDS, **DECOYS, "embedding": list(map(bytes, matrix))}), tmp_path / "a.parquet")
    text = save("a.jsonl", lines({"embedding": in_base64(vector, dtype)} for vector in matrix))
    for path in (tmp_path / "a.parquet", text):
        assert rows(path, vector_type=dtype)[1] == matrix.astype(np.float32).tolist()
        if path is text and dtype == "float32":
            assert rows(path)[1] == matrix.tolist()
        else:
            assert "--vector-type" in refusal(path)


def test_base64_of_any_scale_is_told_from_other_types(save, rows, refusal):
    for seed, (dim, scale) in enumerate([(4, 1), (384, 0.05), (1536, 1e-3), (64, 300)]):
        matrix = np.random.default_rng(seed).normal(size=(6, dim)).astype(np.float32) * np.float32(scale)
        halves = (matrix.view("u4") >> 16).astype("<u2")
        assert (
            rows(save("a.csv", "".join(f"r{n},{in_base64(v)}\n" for n, v in enumerate(matrix))))[1] == matrix.tolist()
        )
        for other in (matrix.astype("f2"), matrix.astype("f8"), halves):
            assert "--vector-type" in refusal(save("a.jsonl", lines({"vec": in_base64(v, v.dtype)} for v in other)))


@pytest.mark.parametrize("path", ["doc.parts.0.body", "doc.parts[0].body", "doc.parts.body", "BODY"])
def test_flags_take_paths(write, rows, path):
    docs = [{"key": n + 7, "parts": [{"body": vector, "head": [0.5, 1]}]} for n, vector in enumerate(VECTORS)]
    metadata = [{"id": name, "doc": {"parts": [{"head": [0.5, 1]}]}} for name in IDS]
    assert rows(write(doc=docs), vector_column=path, id_column="doc.key") == ([7, 8, 9, 10], VECTORS, metadata)


def test_a_column_with_a_dot_in_its_name_comes_before_a_path(write, rows):
    path = write(**{"m.v": VECTORS, "m": [{"v": [9.5, 9]}] * 4})
    assert rows(path, vector_column="m.v")[1] == VECTORS


def test_vectors_inside_the_metadata_do_not_compete(write, rows):
    inner = {"embedding": [9.5] * 64}
    assert rows(write(vector=VECTORS, metadata=[inner] * 4)) == (IDS, VECTORS, [inner] * 4)


def headerless(save, *columns, name="a.csv", delimiter=","):
    cells = zip(*columns, strict=True)
    return save(name, "".join(delimiter.join(map(str, row)) + "\n" for row in cells))


@pytest.mark.parametrize("ids", [["007", "012", "031", "045"], ["098", "099", "100", "101"], [17, 23, 42, 58]])
@pytest.mark.parametrize("titles", [[], [TITLES]])
def test_without_a_header_the_first_column_may_be_ids(save, rows, ids, titles):
    assert rows(headerless(save, ids, *titles, *X.T))[:2] == (ids, VECTORS)


@pytest.mark.parametrize("delimiter", ", ")
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([[17, 23, 42, 58], [0, 1, 1, 0]], []),
        ([["a", "a", "b", "b"], [17, 23, 42, 58]], []),
        ([[17, 23, 42, 58]], [[0, 1, 1, 0], [2020] * 4]),
        ([IDS, [17, 23, 42, 58]], []),
    ],
)
def test_whole_numbers_beside_fractions_are_refused_with_flags_that_work(save, rows, refusal, before, after, delimiter):
    path = headerless(save, *before, *X.T, *after, name="a.txt", delimiter=delimiter)
    assert rows(path, **offered(refusal(path))[0])[:2] == ([17, 23, 42, 58], VECTORS)


def test_a_label_before_an_image_with_a_blank_border_is_no_coordinate(save, rows, refusal):
    pixels = [[0] * 4, X[:, 0], [0] * 4, *X.T, [0] * 4]
    assert len(rows(headerless(save, *pixels))[1][0]) == 8
    assert "column 1 holds whole numbers" in refusal(headerless(save, [5, 0, 5, 1], *pixels))


def test_rising_ids_beside_whole_coordinates_are_no_coordinate(save, refusal):
    assert "--id-column 1" in refusal(save("a.csv", "".join(f"{7 * n},{n % 3},255\n" for n in range(8))))
    assert "--id-column 1" in refusal(save("a.csv", "1001,3,255\n1007,0,12\n1020,9,9\n"))


def test_headerless_ids_that_repeat_late_are_refused(save, refusal):
    assert "--number-rows" in refusal(save("a.csv", "".join(f"w{n % 300},0.5,1.5\n" for n in range(301))))


@pytest.mark.parametrize("ids", [[101, 102, 103, 104], IDS])
def test_plink_gives_the_individuals_as_ids(save, rows, ids):
    path = headerless(save, "ffgg", ids, *X.T, name="a.eigenvec", delimiter=" ")
    assert rows(path) == (ids, VECTORS, [{"FID": family} for family in "ffgg"])


def test_labels_that_repeat_are_no_words(save, rows):
    path = headerless(save, ["cat", "dog"] * 2, *X.T, name="a.txt", delimiter=" ")
    assert rows(path) == ([0, 1, 2, 3], VECTORS, [{"1": "cat"}, {"1": "dog"}] * 2)


def test_numbers_in_titles_do_not_outvote_the_header(save, refusal):
    assert "is empty" in refusal(save("a.csv", "id,title,embedding\na,from 1990 to 2000 only,\nb,from 5 to 7 only,\n"))
