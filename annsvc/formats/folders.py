"""The files that a folder stands for. Where the tool that wrote it keeps a list of them, the list decides."""

import json
import re
from pathlib import Path

from annsvc.errors import InvalidArgument
from annsvc.formats import detect, foreign
from annsvc.formats.files import extension, natural_order

_NOT_DATA = re.compile(
    r"(readme|licen[cs]e|notice)\b.*|dataset_(info|infos|dict)\.json|state\.json"
    r"|cache-[0-9a-f]{16}.*\.arrow"  # What Hugging Face's map and filter leave beside a data set.
    r"|(adapter_)?model(-.*)?\.safetensors"
)


def data_files(folder: Path, any_name: bool) -> tuple[list[Path], list[str]]:
    """The data files under a folder, in order, and a note on the others."""
    files, wanted = _walk(folder)
    unread = [path for path in files if extension(path.name) in foreign.EXTENSIONS]  # Their refusals say what to do.
    wanted = wanted or (files if any_name else unread)
    if not wanted:
        raise InvalidArgument(f"{folder} holds no file with the extension of a known format; name it with --format")
    others = sorted(path.name for path in set(files) - set(wanted))
    return wanted, [f"{folder}: left out {len(others)} other files: {', '.join(others):.200}"] if others else []


def _walk(folder: Path) -> tuple[list[Path], list[Path]]:
    """All files but hidden ones and markers such as _SUCCESS, and those of them that are data."""
    _refuse_delta_table(folder)
    files: list[Path] = []
    wanted: list[Path] = []
    for entry in sorted(folder.iterdir(), key=lambda path: natural_order(path.name)):
        if entry.name.startswith((".", "_")):
            continue
        is_data = detect.has_known_name(entry.name) and not _NOT_DATA.fullmatch(entry.name.casefold())
        inner = _walk(entry) if entry.is_dir() else ([entry], [entry] * is_data)
        files += inner[0]
        wanted += inner[1]
    listed = _saved_dataset(folder)
    return files, wanted if listed is None else listed


def _saved_dataset(folder: Path) -> list[Path] | None:
    """The shards of a Hugging Face data set, as `save_to_disk` lists them."""
    try:
        state = json.loads((folder / "state.json").read_bytes())
        shards = [folder / Path(entry["filename"]).name for entry in state["_data_files"]]
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        return None
    if state.get("_indices_data_files"):
        raise InvalidArgument(f"{folder} selects its rows by a file of indices; save it again after flatten_indices()")
    for shard in shards:
        if not shard.is_file():
            raise InvalidArgument(f"{folder} is incomplete: its state.json lists {shard.name}, which is missing")
    return shards


def _refuse_delta_table(folder: Path) -> None:
    log = folder / "_delta_log"
    if (log / "_last_checkpoint").exists() or any(b'{"remove"' in path.read_bytes() for path in log.glob("*.json")):
        raise InvalidArgument(
            f"{folder} is a Delta table, which keeps the files of deleted and replaced rows; "
            "convert it with deltalake.DeltaTable(FOLDER).to_pandas().to_parquet('vectors.parquet')"
        )
