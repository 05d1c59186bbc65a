import pytest

from annsvc import InvalidArgument
from annsvc.formats import ReadOptions, read_table


@pytest.fixture
def save(tmp_path):
    def save(name, content, encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def rows():
    """Read files as (ids, vectors, metadata) in plain lists."""

    def rows(paths, **options):
        table = read_table(paths, ReadOptions(**options))
        return table.ids.tolist(), table.vectors.tolist(), table.metadata

    return rows


@pytest.fixture
def refusal():
    def refusal(paths, **options):
        with pytest.raises(InvalidArgument) as caught:
            read_table(paths, ReadOptions(**options))
        return str(caught.value)

    return refusal
