import pytest

from annsvc.formats import open_source

VECTORS = [[0.5, 1], [2, -3.25]]


def table(*titles, header="id\ttitle\tembedding\n", vectors=("[0.5,1]", "{2,-3.25}"), end=""):
    return header + "".join(f"{n}\t{t}\t{v}\n" for n, t, v in zip((11, 12), titles, vectors, strict=True)) + end


@pytest.mark.parametrize("header", ["id\ttitle\tembedding\n", ""])
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ((r"a\tb", r"\N"), ("a\tb", None)),
        ((r"two\r\nlines\n", r"C:\\new"), ("two\r\nlines\n", r"C:\new")),
        ((r"\\N", r"\N"), (r"\N", None)),
        ((r"\N", " a, b\\b "), (None, " a, b\b ")),
        ((r"end\fstart", r"a\nb\vc\b"), ("end\fstart", "a\nb\vc\b")),
        (('"open', 'shut"'), ('"open', 'shut"')),
        (('"Heat"', "plain"), ('"Heat"', "plain")),
        (('{"a": "b\\\\"c"}', '"Big" one'), ('{"a": "b\\"c"}', '"Big" one')),
    ],
)
def test_copy_text_is_known_by_its_content(save, rows, header, written, meant):
    ids, vectors, metadata = rows(save("a.tsv", table(*written, header=header)))
    assert (ids, vectors) == ([11, 12], VECTORS)
    assert tuple(fields.get("title" if header else "2") for fields in metadata) == meant


@pytest.mark.parametrize("titles", [(r"C:\new\table", "a"), (r"\theta", r"\alpha"), (r"docs\notes.txt", r"my\dir")])
def test_the_backslashes_of_other_files_stay(save, rows, titles):
    assert rows(save("a.tsv", table(*titles)))[2] == [{"title": title} for title in titles]


@pytest.mark.parametrize("titles", [(r"\frac{1}{2}", r"\theta"), (r"src\bin", "a"), (r"a\tmp\file.txt", r"b\new")])
def test_backslashes_that_may_or_may_not_be_escapes_stay_with_a_note(save, rows, titles):
    path = save("a.tsv", table(*titles))
    assert rows(path)[2] == [{"title": title} for title in titles]
    assert "--format copy" in open_source(path).notes[0]


def test_the_format_can_be_named_either_way(save, rows):
    assert rows(save("a.tsv", table(r"a\tb", "c")), format="tsv")[2][0] == {"title": r"a\tb"}
    path = save("a.txt", table(r"a\|b\101\x42", "c", end="\\.\n").replace("\t", "|"))
    assert rows(path, format="copy", delimiter="|")[2] == [{"title": "a|bAB"}, {"title": "c"}]


def test_a_null_vector_in_the_first_row_is_a_bad_row_and_no_header(save, rows, refusal):
    path = save("a.tsv", "a\tkettle\t\\N\nb\tlamp\t[0.5,1]\n\\.\n")
    assert "line 1: the row has no vector" in refusal(path)
    assert rows(path, skip_bad_rows=True) == (["b"], [[0.5, 1]], [{"2": "lamp"}])


def test_a_column_of_null_vectors_is_not_replaced_by_other_numbers(save, refusal):
    assert "is empty" in refusal(save("a.tsv", "a\t19.5\t4.5\t\\N\nb\t7.25\t3.5\t\\N\n"))


def test_bytea_needs_its_type(save, rows, refusal):
    path = save("a.tsv", table(r"\N", "b", vectors=(r"\\x0000003f0000803f", r"\\x00000040000050c0")))
    assert "--vector-type" in refusal(path)
    assert rows(path, vector_type="float32")[1] == VECTORS
