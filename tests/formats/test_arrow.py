import datetime
import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from annsvc.formats.arrow import EXPORT_KEY

VECTORS = [[0.5, 1], [2, -3.25], [4, 5]]


def write_ipc(new):
    def write(table, path):
        with new(path, table.schema) as writer:
            writer.write_table(table, 2)

    return write


WRITERS = {
    "a.parquet": lambda table, path: pq.write_table(table, path, row_group_size=2),
    "a.arrow": write_ipc(pa.ipc.new_file),
    "stream.arrow": write_ipc(pa.ipc.new_stream),
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def write(**columns):
        WRITERS[request.param](pa.table(columns), tmp_path / request.param)
        return tmp_path / request.param

    return write


@pytest.mark.parametrize(
    "column",
    [
        pa.array(VECTORS, pa.list_(pa.float64())),
        pa.array(VECTORS, pa.large_list(pa.float32())),
        pa.array(VECTORS, pa.list_(pa.float32(), 2)),
        pa.FixedSizeListArray.from_arrays(np.float16(VECTORS).ravel(), 2),
        pa.FixedShapeTensorArray.from_numpy_ndarray(np.float32(VECTORS)),
        pa.array(map(str, VECTORS)),
    ],
    ids=lambda column: str(column.type)[:30],
)
def test_every_kind_of_list_column(write, rows, column):
    assert rows(write(ID=["a", "b", "c"], e=column)) == (["a", "b", "c"], VECTORS, None)


def test_a_column_for_each_coordinate(write, rows):
    path = write(label=[1, 0, 1], f0=[0.5, 2, 4], f1=[1, -3.25, 5])
    assert rows(path) == ([0, 1, 2], VECTORS, [{"label": 1}, {"label": 0}, {"label": 1}])


def test_nulls_are_absent_and_integers_stay_integers(write, rows):
    metadata = rows(write(vector=VECTORS, n=[2**60 + 1, None, 3], score=[np.nan, None, 0.5]))[2]
    assert metadata == [{"n": 2**60 + 1}, {}, {"n": 3, "score": 0.5}]
    assert type(metadata[2]["n"]) is int


def test_other_types_become_json_values(write, rows):
    path = write(
        vector=VECTORS[:1],
        at=pa.array([1_700_000_000_000_000_001], pa.timestamp("ns")),
        day=[datetime.date(2024, 1, 2)],
        price=[decimal.Decimal("9.50")],
        colour=pa.array(["red"]).dictionary_encode(),
        tags=[["a", "b"]],
        size=[{"w": 1}],
        pairs=pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int64())),
        image=[{"bytes": b"\xff"}],
    )
    assert rows(path)[2] == [
        {"at": "2023-11-14T22:13:20", "day": "2024-01-02", "price": 9.5, "colour": "red"}
        | {"tags": ["a", "b"], "size": {"w": 1}, "pairs": {"k": 1}}
    ]


@pytest.mark.parametrize(
    ("row_id", "vector", "cause"),
    [(7, None, "no vector"), (7, [1.0], "1 values"), (7, [1, None], "NaN at position 1"), (None, [1, 2], "no id")],
)
def test_a_bad_row_is_named_or_skipped(write, rows, refusal, row_id, vector, cause):
    path = write(id=[1, 2, row_id, 2**60 + 1], vector=[*VECTORS[:2], vector, VECTORS[2]])
    assert "row 2: " in refusal(path) and cause in refusal(path)
    assert rows(path, skip_bad_rows=True) == ([1, 2, 2**60 + 1], VECTORS, None)


def test_a_file_cut_short_is_refused(write, save, refusal):
    path = write(vector=VECTORS)
    assert "cut short" in refusal(save(path.name, path.read_bytes()[:-20]))


def test_a_pandas_index_gives_the_ids(tmp_path, rows):
    pd.DataFrame({"vector": VECTORS}, index=[9, 4, 6]).to_parquet(tmp_path / "a.parquet")
    assert rows(tmp_path / "a.parquet") == ([9, 4, 6], VECTORS, None)


def test_an_export_of_version_1_is_read_and_a_newer_one_refused(tmp_path, rows, refusal):
    table = pa.table({"id": [4], "vector": pa.array([[1, 2]], pa.list_(pa.float32(), 2)), "metadata": ['{"id":null}']})
    for version in (1, 2):
        facts = {EXPORT_KEY: f'{{"version": {version}, "metric": "ip"}}'}
        pq.write_table(table.replace_schema_metadata(facts), tmp_path / f"{version}.parquet")
    assert rows(tmp_path / "1.parquet") == ([4], [[1, 2]], [{"id": None}])
    assert "version 2" in refusal(tmp_path / "2.parquet")


def test_text_needs_no_extra_and_the_others_name_theirs(save):
    script = """
import sys
sys.modules.update(dict.fromkeys(["pyarrow", "h5py", "pandas", "numba", "faiss"]))
import annsvc, annsvc.cli.load, annsvc.cli.export
for path in sys.argv[1:]:
    try:
        print(annsvc.formats.read_queries(path).tolist())
    except annsvc.FailedPrecondition as error:
        print(error)
"""
    paths = save("a.csv", "x,y\n1,2\n"), save("a.parquet", "?"), save("a.h5", "?")
    text, *others = subprocess.check_output([sys.executable, "-c", script, *paths], text=True).splitlines()
    assert text == "[[1.0, 2.0]]"
    assert ['[formats]"' in line for line in others] == [True, True]


@pytest.fixture(params=["parquet", "feather"])
def write_frame(request, tmp_path):
    def write(frame, name="a"):
        path = tmp_path / f"{name}.{request.param}"
        getattr(frame, f"to_{request.param}")(path)
        return path

    return write


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(100, 103),
        pd.RangeIndex(1, 4),
        pd.RangeIndex(0, 30, 10),
        pd.RangeIndex(2, -1, -1),
        pd.RangeIndex(5, 8, name="sku"),
        pd.Index(["x", "y", "z"], name="sku"),
        pd.Index([1, 2, 3]),
    ],
    ids=str,
)
def test_any_index_of_a_frame_gives_the_ids(write_frame, rows, index):
    path = write_frame(pd.DataFrame({"vector": VECTORS}, index=index))
    assert rows(path) == (index.tolist(), VECTORS, None)
    assert rows(path, number_rows=True)[0] == [0, 1, 2]


def test_an_index_gives_way_to_ids_and_is_no_coordinate(write_frame, rows):
    frame = pd.DataFrame({"height": [0.5, 2, 4], "weight": [1, -3.25, 5]}, index=pd.Index([7, 7, 8], name="shelf"))
    assert rows(write_frame(frame)) == ([0, 1, 2], VECTORS, [{"shelf": shelf} for shelf in (7, 7, 8)])
    frame.index = pd.RangeIndex(100, 103)
    assert rows(write_frame(frame.assign(id=[4, 5, 6]))) == ([4, 5, 6], VECTORS, None)


def test_the_range_of_a_table_that_lost_rows_is_not_trusted(tmp_path, rows):
    table = pa.Table.from_pandas(pd.DataFrame({"vector": VECTORS}, index=pd.RangeIndex(100, 103)))
    pq.write_table(table.slice(1), tmp_path / "a.parquet")
    assert rows(tmp_path / "a.parquet")[0] == [0, 1]


def test_shards_share_one_index_and_separate_frames_are_numbered(write_frame, rows):
    frame = pd.DataFrame({"vector": VECTORS * 2})
    assert rows([write_frame(frame[4:], "a"), write_frame(frame[:2], "b")])[0] == [4, 5, 0, 1]
    assert rows([write_frame(frame[1:3], "a"), write_frame(frame[1:4], "b")])[0] == [0, 1, 2, 3, 4]


def test_96_bit_times_do_not_wrap_around(tmp_path, rows):
    moments = [datetime.datetime(9999, 12, 31), datetime.datetime(1, 1, 1), datetime.datetime(1500, 6, 1, 2, 3, 4, 5)]
    table = pa.table({"vector": VECTORS, "at": moments, "span": [{"from": moment} for moment in moments]})
    pq.write_table(table, tmp_path / "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert rows(tmp_path / "a.parquet")[2] == [{"at": m.isoformat(), "span": {"from": m.isoformat()}} for m in moments]


@pytest.mark.parametrize(
    ("kind", "counts", "texts"),
    [
        (pa.date32(), [2**31 - 1, -(2**31) + 1, 2932897], ["infinity", "-infinity", "10000-01-01"]),
        (pa.timestamp("us"), [2**63 - 1, -(2**63), -1], ["infinity", "-infinity", "1969-12-31T23:59:59.999999"]),
        (
            pa.timestamp("ms", "Asia/Tokyo"),
            [0, 253402300799000, -(2**63) + 1],
            ["1970-01-01T09:00:00+09:00", "9999-12-31T23:59:59+00:00", "-infinity"],
        ),
    ],
    ids=str,
)
def test_moments_beyond_pythons_years_are_kept(write, rows, kind, counts, texts):
    moments = pa.array(counts, kind)
    metadata = rows(write(vector=VECTORS, at=moments, seen=pa.ListArray.from_arrays([0, 1, 2, 3], moments)))[2]
    assert metadata == [{"at": text, "seen": [text]} for text in texts]


@pytest.mark.parametrize(
    "frequency", ["Y", "Y-JUN", "Q", "Q-MAR", "M", "2M", "W", "W-WED", "W-SAT", "D", "h", "min", "s"]
)
def test_periods_are_written_as_pandas_shows_them(write_frame, rows, frequency):
    periods = pd.PeriodIndex(["2024-02-29 13:14:15", "1969-12-30", "1970-01-05"], freq=frequency)
    texts = [each.start_time.isoformat() if frequency.islower() else str(each) for each in periods]
    assert rows(write_frame(pd.DataFrame({"vector": VECTORS, "p": periods})))[2] == [{"p": text} for text in texts]


def test_periods_need_no_pandas(tmp_path, rows):
    marks = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "M"}'}
    schema = pa.schema([("v", pa.list_(pa.float32())), pa.field("p", pa.int64(), metadata=marks)])
    pq.write_table(pa.table([VECTORS[:1], [648]], schema=schema), tmp_path / "a.parquet")
    script = "import sys, annsvc.formats as f; sys.modules['pandas'] = None; print(f.read_table(sys.argv[1]).metadata)"
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True) == "[{'p': '2024-01'}]\n"


def test_categories_as_polars_writes_them(tmp_path, rows):
    colours = pa.DictionaryArray.from_arrays(pa.array([0, None, 0], pa.uint32()), pa.array(["red"], pa.string_view()))
    WRITERS["a.arrow"](pa.table({"vector": VECTORS, "colour": colours}), tmp_path / "a.arrow")
    assert rows(tmp_path)[2] == [{"colour": "red"}, {}, {"colour": "red"}]
