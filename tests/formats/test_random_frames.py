"""Random frames, written by pandas and pyarrow in every format that they share with us.

Each is read back as it was, or refused with its cause. The oracle is the plain rows that the frame was made from.
"""

import base64
import datetime
import json
import random
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from annsvc import InvalidArgument
from annsvc.formats import read_table

SEEDS = 60
WORDS = [
    "kettle",
    "red lamp",
    'a "big" rug',
    "one, two",
    "a;b",
    "two\nlines",
    "tab\there",
    "Café",
    "東京",
    r"C:\new",
    "#1",
]
FIELDS = {
    "price": lambda rng: rng.randrange(10_000) / 8,
    "rating": lambda rng: rng.randrange(1, 40) / 8,
    "featured_1": lambda rng: rng.randrange(2),
    "featured_2": lambda rng: rng.randrange(2),
    "members": lambda rng: rng.randrange(-(10**9), 10**9),
    "label": lambda rng: rng.randrange(3),
    "in_stock": lambda rng: rng.random() < 0.5,
    "title": lambda rng: rng.choice(WORDS),
    "zip": lambda rng: f"0{rng.randrange(10_000):04}",
    "seen": lambda rng: datetime.datetime(1900, 1, 1) + datetime.timedelta(seconds=rng.randrange(10**10)),
    "tags": lambda rng: rng.sample(WORDS[:2], rng.randint(1, 2)),
    "box": lambda rng: [rng.randrange(100) for _ in range(2)],
    "source": lambda rng: {"page": rng.randrange(9), "file": rng.choice(WORDS)},
}
NESTED = ("tags", "box", "source")
IDS = {
    "counted": lambda rng, count: range(count),
    "range": lambda rng, count: range(start := rng.randrange(2, 200), start + 3 * count, 3),
    "large": lambda rng, count: rng.sample(range(2**60, 2**62), count),
    "padded": lambda rng, count: [f"{number:04}" for number in rng.sample(range(999), count)],
    "words": lambda rng, count: [f"{rng.choice(WORDS[:5])} {number}" for number in range(count)],
}


@dataclass
class Case:
    frame: pd.DataFrame
    ids: list
    vectors: np.ndarray
    metadata: list[dict]
    is_plain: bool  # Whether the vectors' name leaves no doubt, so that a refusal would be wrong.


def draw(rng, file, keeps_index):
    is_text = "sv" in file
    id_names = ["id", "ID"] if file == "index.json" else ["id", "ID", "doc_id"]  # Its keys come before a likely id.
    count, dim = rng.choice([1, 2, 3, 7, 20, 260]), rng.choice([2, 3, 4, 9, 24])
    vectors = (np.random.default_rng(rng.getrandbits(32)).normal(size=(count, dim)) * rng.choice([0.1, 1, 50])).astype(
        "f4"
    )
    names = [name for name in FIELDS if rng.random() < 0.3 and not (is_text and name in NESTED)]
    gappy = [name for name in names if rng.random() < 0.3]
    rows = [{name: FIELDS[name](rng) for name in names if not (name in gappy and rng.random() < 0.3)} for _ in vectors]
    columns = {name: pd.Series([row.get(name) for row in rows], dtype=object) for name in names}
    frame = pd.DataFrame(columns, index=range(count)).convert_dtypes()
    name, lists = rng.choice(["embedding", "text_vector", "encoding", "e"]), vectors.tolist()
    match rng.choice(["lists", "columns", "base64", *([] if is_text else ["nested"])]):
        case "lists":
            added = {name: lists}
        case "columns":
            pattern = rng.choice(["{name}_{at}", "{name}{at}", "{name}.{at}"])
            added = {
                pattern.format(name=name, at=at).removesuffix(".0"): vectors[:, at].astype(float) for at in range(dim)
            }
        case "base64":
            added = {name: [base64.b64encode(vector.tobytes()).decode() for vector in vectors]}
        case "nested":
            added = {"model": [{name: vector} for vector in lists]}
    frame = pd.concat(rng.sample([frame, pd.DataFrame(added)], 2), axis=1)
    ids = IDS[rng.choice(list(IDS))](rng, count)
    if keeps_index and rng.random() < 0.5:
        frame.index = pd.Index(ids, name=rng.choice([None, "id", "doc_id"]))
    elif ids != range(count):
        frame.insert(rng.choice([0, frame.shape[1]]), rng.choice(id_names), list(ids))
    metadata = [{key: v.isoformat() if key == "seen" else v for key, v in row.items()} for row in rows]
    return Case(frame, list(ids), vectors, metadata, name in ("embedding", "text_vector"))


def as_text(frame):
    """What a user does first for a format without such types: moments as ISO 8601."""
    if "seen" in frame:
        return frame.assign(seen=[None if pd.isna(moment) else moment.isoformat() for moment in frame["seen"]])
    return frame


def write_arrow_csv(frame, path):
    lists = {name: frame[name].map(json.dumps) for name in frame if isinstance(frame[name].iloc[0], list)}
    pyarrow.csv.write_csv(pa.Table.from_pandas(as_text(frame).assign(**lists), preserve_index=False), path)


def write_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 5)


def write_json(**options):
    return lambda frame, path: as_text(frame).to_json(path, double_precision=15, **options)


def write_spark(frame, path):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False, row_group_size=50)


# A file's name, its writer, and whether it keeps the index.
WRITERS = {
    "a.parquet": (pd.DataFrame.to_parquet, True),
    "stored-index.parquet": (lambda frame, path: frame.to_parquet(path, index=True, row_group_size=70), True),
    "spark.parquet": (write_spark, False),
    "a.feather": (pd.DataFrame.to_feather, True),
    "a.arrows": (write_stream, True),
    "a.csv": (lambda frame, path: as_text(frame).to_csv(path), True),
    "a.csv.gz": (lambda frame, path: as_text(frame).to_csv(path, index=False), False),
    "european.csv": (lambda frame, path: as_text(frame).to_csv(path, sep=";", decimal=",", index=False), False),
    "a.tsv": (lambda frame, path: as_text(frame).to_csv(path, sep="\t"), True),
    "arrow.csv": (write_arrow_csv, False),
    "a.jsonl": (write_json(orient="records", lines=True), False),
    "records.json": (write_json(orient="records"), False),
    **{f"{orient}.json": (write_json(orient=orient), True) for orient in ("split", "columns", "table")},
    "index.json": (write_json(orient="index"), False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_frame_is_read_back_exactly_or_refused_with_its_cause(tmp_path, name):
    (write, keeps_index), path, refused = WRITERS[name], tmp_path / name, 0
    for seed in range(SEEDS):
        case = draw(random.Random(f"{name} {seed}"), name, keeps_index)
        write(case.frame, path)
        try:
            table = read_table(path)
        except InvalidArgument as error:
            assert "--vector-column" in str(error) or "--vector-type" in str(error), seed
            assert not case.is_plain or "--vector-type" in str(error), seed
            refused += 1
            continue
        # JSON has null for an absent field, and only text for the keys of an object.
        metadata = [
            {key: v for key, v in row.items() if v is not None} for row in table.metadata or [{}] * len(case.ids)
        ]
        same = str if name == "index.json" else lambda value: value
        assert list(map(same, table.ids.tolist())) == list(map(same, case.ids)), seed
        assert np.array_equal(table.vectors, case.vectors), seed
        assert metadata == case.metadata, seed
    assert refused < SEEDS / 3
