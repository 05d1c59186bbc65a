import codecs
import gzip

import numpy as np
import pandas as pd
import pytest

from annsvc.formats import ReadOptions, read_table

CLEAN = "id,x0,x1,name,price\n7,0.5,-1.25,Café,9.5\n8,1500.5,2,Müller,12\n9,0.25,0.75,plain,1500.25\n"
VECTORS = [[0.5, -1.25], [1500.5, 2], [0.25, 0.75]]
METADATA = [{"name": "Café", "price": 9.5}, {"name": "Müller", "price": 12}, {"name": "plain", "price": 1500.25}]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.strip().encode(),
    "decimal commas": EUROPEAN.encode(),
    "decimal commas and tabs": EUROPEAN.replace(";", "\t").encode(),
    "thousands points": EUROPEAN.replace("1500", "1.500").encode(),
    "thousands commas": CLEAN.replace("1500.5", '"1,500.5"').replace("1500.25", '"1,500.25"').encode(),
    "declared delimiter": ("sep=;\n" + EUROPEAN).encode(),
    "bars": CLEAN.replace(",", "|").encode(),
    "aligned with spaces": CLEAN.replace(",", "   ").encode(),
    "title": ("Export of 3 May, 2024\n\n" + CLEAN).encode(),
    "padded title": ("Embeddings;;;;\n;;;;\n" + EUROPEAN).encode(),
    "comments": ("# made by a script\n" + CLEAN + "# the end\n").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "spaces after commas": CLEAN.replace(",", ", ").encode(),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()).encode(),
    "capitals": CLEAN.replace("id,x0,x1", "ID,X0,X1").encode(),
    "joined files": CLEAN.replace("9,0.25", "\ufeffid,x0,x1,name,price\n9,0.25").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(save, rows, how):
    assert rows(save("DATA.CSV", SAVED[how])) == ([7, 8, 9], VECTORS, METADATA)


@pytest.mark.parametrize(
    "cell",
    [
        '"[0.5, -0.25]"',
        "[0.5 -0.25]",
        '"[ 0.5\n -0.25]"',
        '"{0.5,-0.25}"',
        '"(0.5, -0.25)"',
        "0.5 -0.25",
        '"0.5,-0.25"',
        "0.5;-0.25",
        "[0.5, -0.25]",
        '"[[5e-1, -2.5E-1]]"',
        '"array([0.5, -0.25], dtype=float32)"',
        '"[np.float32(0.5), np.float32(-0.25)]"',
        '"[0,5; -0,25]"',
        '"[0,5 -0,25]"',
    ],
)
@pytest.mark.parametrize("header", ["id,embedding\n", ""])
def test_a_cell_holds_a_vector(save, rows, cell, header):
    assert rows(save("a.csv", f"{header}a,{cell}\nb,{cell}\n")) == (["a", "b"], [[0.5, -0.25]] * 2, None)


def test_vectors_that_numpy_shortened_are_refused(tmp_path, refusal):
    pd.DataFrame({"id": [1, 2], "vector": list(np.ones((2, 2000)))}).to_csv(tmp_path / "a.csv")
    assert "lost values" in refusal(tmp_path / "a.csv")


def test_vectors_that_numpy_wrapped_over_lines_keep_the_line_numbers(save, refusal):
    assert "line 4: " in refusal(save("a.csv", 'id,v\n1,"[1. 2.\n 3.]"\n2,"[1. x\n 3.]"\n3,"[1. 2.\n 3.]"\n'))


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("names", [None, ["a", "b", "c"], ["dim_1", "dim_2", "dim_3"]])
def test_index_id_and_label_columns_are_never_coordinates(tmp_path, rows, index, names):
    vectors = np.arange(12).reshape(4, 3) / 4
    pd.DataFrame(vectors, columns=names).assign(id=[5, 6, 8, 9], label=[1, 0, 1, 0]).to_csv(
        tmp_path / "a.csv", index=index
    )
    assert rows(tmp_path / "a.csv") == ([5, 6, 8, 9], vectors.tolist(), [{"label": n} for n in (1, 0, 1, 0)])


@pytest.mark.parametrize("index", [True, False])
def test_the_column_numbers_that_pandas_writes_are_no_row(tmp_path, rows, index):
    pd.DataFrame(VECTORS).to_csv(tmp_path / "a.csv", index=index)
    assert rows([tmp_path / "a.csv"] * 2) == (list(range(6)), VECTORS * 2, None)


@pytest.mark.parametrize("index", [["cat", "dog"] + [f"w{n}" for n in range(300)], [*range(301), 400]])
def test_an_index_that_does_more_than_count_gives_the_ids(tmp_path, rows, index):
    pd.DataFrame(np.full((302, 2), 0.5), index=index).to_csv(tmp_path / "a.csv")
    assert rows(tmp_path / "a.csv")[0] == index


def test_a_likely_id_that_repeats_late_is_metadata(save, rows):
    ids, _, metadata = rows(save("a.csv", "doc_id,x,y\n" + "".join(f"d{n % 300},1,2\n" for n in range(301))))
    assert ids == list(range(301)) and metadata[300] == {"doc_id": "d0"}


def test_numbered_columns_are_taken_in_the_order_of_their_numbers(save, rows):
    assert rows(save("a.csv", "x1,x10,x2\n1,10,2\n"))[1] == [[1, 2, 10]]


def test_shards_with_their_coordinates_in_another_order_are_refused(save, rows, refusal):
    paths = [save("a.csv", "x,y\n1,2\n"), save("b.csv", "y,x\n4,3\n")]
    assert "another order" in refusal(paths)
    assert rows(paths, vector_column="x,y")[1] == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("cells", "ids"),
    [
        (["123456789012345678", "123456789012345679"], [123456789012345678, 123456789012345679]),
        (["1.0", "2.0"], [1, 2]),
        (["1.000e+00", "1.200e+01"], [1, 12]),
        (["007", "7"], ["007", "7"]),
        (["99999999999999999999", "1"], ["99999999999999999999", "1"]),
        (["NA", "null"], ["NA", "null"]),
        ([*map(str, range(500)), "x"], [*map(str, range(500)), "x"]),
    ],
)
def test_ids_keep_every_digit(save, rows, cells, ids):
    assert rows(save("a.csv", "id,x,y\n" + "".join(f"{cell},1,2\n" for cell in cells)))[0] == ids


def test_metadata_is_typed_by_its_whole_column(save):
    table = read_table(save("a.csv", "vector,zip,n,ok,size\n1 2,01234,3,TRUE,12\n1 2,99999,NA,false,12b\n1 2,,,,\n"))
    assert table.metadata == [
        {"zip": "01234", "n": 3, "ok": True, "size": "12"},
        {"zip": "99999", "ok": False, "size": "12b"},
        {},
    ]
    assert any("\"size\" is read as text, because line 3 has '12b'" in note for note in table.notes)


def test_quotes_in_a_tsv_file_can_be_plain_text(save, rows):
    path = save("a.tsv", 'id\ttitle\tvector\n1\t"Heat\t1,2,3\n2\t5" disk\t4,5,6\n')
    assert rows(path) == ([1, 2], [[1, 2, 3], [4, 5, 6]], [{"title": '"Heat'}, {"title": '5" disk'}])


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("0.5,1.5\n2.5,3.5\n4.5,5.5\n", [0, 1, 2]),
        ("0,5;1,5\n2,5;3,5\n4,5;5,5\n", [0, 1, 2]),
        ("# a b\n5.0e-01 1.5e+00\n2.5 3.5\n4.5 5.5\n", [0, 1, 2]),
        ("cat,0.5,1.5\ndog,2.5,3.5\nid,4.5,5.5\n", ["cat", "dog", "id"]),
        ("11,0.5,1.5\n15,2.5,3.5\n12,4.5,5.5\n", [11, 15, 12]),
        ('"V1" "V2"\n"a" 0.5 1.5\n"b" 2.5 3.5\n"c" 4.5 5.5\n', ["a", "b", "c"]),
    ],
)
def test_the_first_row_of_plain_tables_is_kept(save, rows, text, ids):
    assert rows(save("a.txt", text)) == (ids, [[0.5, 1.5], [2.5, 3.5], [4.5, 5.5]], None)


@pytest.mark.parametrize(
    ("text", "cause", "options", "first"),
    [
        ("0,1,2\n3,4,5\n", "--no-header", {"header": False}, [0, 1, 2]),
        ("pet,0,1\ncat,3,4\n", "--header", {"header": True}, [3, 4]),
        ("400,410\n" + "0.5,1.5\n" * 3, "--header", {"header": True}, [0.5, 1.5]),
        ("0.5,1.5,1\n2.5,3.5,0\n", "column 3 holds whole numbers", {"vector_column": "1:2"}, [0.5, 1.5]),
        ("1,0.5,1.5\n1,2.5,3.5\n2,1.5,1.5\n", "column 1 holds whole", {"vector_column": "2:3"}, [0.5, 1.5]),
        ("a1,a2,b1,b2\n1,2,3,4\n", '"a1:a2", "b1:b2"', {"vector_column": "B*"}, [3, 4]),
        ("title_emb,body_emb\n1 2,3 4\n", '"title_emb", "body_emb"', {"vector_column": "body_emb"}, [3, 4]),
        ("x\ty\n1,250\t2,500\n", "--decimal", {"decimal": ","}, [1.25, 2.5]),
        ("ID,id,x,y\n1,2,3,4\n", "--id-column", {"id_column": "id"}, [3, 4]),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(save, rows, refusal, text, cause, options, first):
    path = save("a.csv", text)
    assert cause in refusal(path)
    assert rows(path, **options)[1][0] == first


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Москва", "cp1251"), ("東京都", "shift_jis"), ("Wrocław", "cp1250"), ("café", "cp850"), ("café", "mac_roman")],
)
def test_another_code_page_must_be_named(save, rows, refusal, word, encoding):
    path = save("a.csv", f"id,x,y\na,1,2\n{word},3,4\n", encoding)
    assert "line 3" in refusal(path) and "--encoding" in refusal(path)
    assert rows(path, encoding=encoding)[0] == ["a", word]


def test_an_assumed_code_page_is_announced(save):
    assert 'Windows-1252: line 2 has "Café"' in read_table(save("a.csv", CLEAN, "cp1252")).notes[0]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (b"4,abc,1,n,1", "'abc', not a number, at position 0"),
        (b"4,1,,n,1", "no value at position 1"),
        (b"4,1_0,1,n,1", "not a number"),
        (b"4,nan,1,n,1", "NaN at position 0"),
        (b"4,1e99,1,n,1", "infinity at position 0"),
        (b'4,"0,5",1,n,1', "decimal mark"),
        (b"4,1,1", "5 columns, but this row has 3"),
        (b"4,1,1,n,1,1", "5 columns, but this row has 6"),
        (b",1,1,n,1", "no id"),
        (b"1.23457E+17,1,1,n,1", "lost digits"),
        (b"4,1,1,\xff,1", "not valid in the file's encoding"),
        (b"Total,1501.25,1.5,,1521.75", "sums up"),
    ],
)
def test_a_bad_row_is_named_or_skipped(save, refusal, row, cause):
    path = save("a.csv", CLEAN.encode() + row + b"\n")
    assert "a.csv, line 5: " in refusal(path) and cause in refusal(path)
    table = read_table(path, ReadOptions(skip_bad_rows=True))
    assert (table.ids.tolist(), table.metadata) == ([7, 8, 9], METADATA)
    assert table.notes[-2] == "skipped 1 bad row:" and cause in table.notes[-1]


@pytest.mark.parametrize("first", ["0.5,oops,0.5", "0.5,0.5", "oops,0.5,0.5"])
def test_a_bad_first_row_is_not_taken_for_a_header(save, refusal, first):
    assert "line 1: " in refusal(save("a.csv", first + "\n" + "0.5,1.5,2.5\n" * 3))


def test_a_column_of_bad_cells_does_not_shorten_the_vectors(save, refusal):
    assert "line 2: " in refusal(save("a.csv", "x0,x1,x2\n1,2,?\n1,2,?\n"))


def test_an_open_quote_does_not_swallow_rows(save, rows, refusal):
    assert "line 2 is never closed" in refusal(save("a.csv", 'x,y,text\n1,2,"open\n3,4,b\n5,6,"c"\n'))
    assert rows(save("a.csv", 'x,y,text\n1,2,"one,\ntwo, three, four"\n'))[2] == [{"text": "one,\ntwo, three, four"}]


def test_decimal_commas_between_commas_are_refused(save, refusal):
    assert "header has 2 columns" in refusal(save("a.csv", "x0,x1\n0,5,0,25\n1,5,2,5\n"))


def test_a_pair_in_a_column_called_vector_is_no_decimal(save, rows):
    assert rows(save("a.csv", 'id,vector\n1,"1,2"\n')) == ([1], [[1, 2]], None)


def test_a_missing_column_is_refused_with_the_choices(save, refusal):
    assert '"key", but the choices are "id", "x0"' in refusal(save("a.csv", CLEAN), id_column="key")
