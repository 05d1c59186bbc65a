import gzip

import pytest

import annsvc
from annsvc.formats.qrels import read_qrels


@pytest.mark.parametrize(
    "content",
    [
        b"q1 0 a 2\nq1 Q0  b 0\n\n7 0 a 1\nother 0 c 1\n",
        b"q1\t0\ta\t2\nq1\t0\tb\t0\n7\t0\ta\t1\nother\t0\tc\t1",
        b"\xef\xbb\xbfquery-id\tcorpus-id\tscore\r\nq1\ta\t2\r\nq1\tb\t0\r\n7\ta\t1\r\nother\tc d\t1\r\n",
        gzip.compress(b"q1\ta\t2\nq1\tb\t0\nq1\tb\t0\n7\ta\t1\nother\tc\t1\n", mtime=0),
    ],
)
def test_trec_and_beir_files_give_each_query_its_grades(tmp_path, content):
    (tmp_path / "qrels").write_bytes(content)
    assert read_qrels(tmp_path / "qrels", [7, "q0", "q1"]) == ([{"a": 1}, {}, {"a": 2, "b": 0}], 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no labels"),
        (b"q1 0 a 1\nq1 0 b\n", "line 2 of"),
        (b"q1 Q0 a 1 0.9 run\n", "line 1 of"),
        (b"q1 0 a nan\n", "line 1 of"),
        (b"q1 0 a 1\nq1 0 a 2\n", "a second grade"),
        (b"q2 0 a 1\n", "labels none of the queries"),
        (b"q1 0 \xff 1\n", "UTF-8"),
        (gzip.compress(b"q1 0 a 1\n" * 9, mtime=0)[:-9], "cannot be read"),
    ],
)
def test_a_malformed_file_is_refused(tmp_path, content, message):
    (tmp_path / "qrels").write_bytes(content)
    with pytest.raises(annsvc.InvalidArgument, match=message):
        read_qrels(tmp_path / "qrels", ["q1"])
