"""A cache folder. Each process that is given it takes a numbered part of it, so workers can all name the same one."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from annsvc.bucket.catalogue import Listing
from annsvc.bucket.replica import Notes
from annsvc.errors import DataLoss, FailedPrecondition
from annsvc.shard.folder import CACHES, COLLECTIONS
from annsvc.storage import files

_CATALOGUE = "catalogue.json"


class CacheFolder:
    def __init__(self, path: Path, url: str) -> None:
        self._url = url
        with files.typed_errors(f"open the cache folder {path}"):
            if (path / COLLECTIONS).is_dir() and files.names_in(path / COLLECTIONS):
                raise FailedPrecondition(
                    f"{path} is a data folder with collections of its own, so it cannot be a cache. Copy those to the "
                    "bucket with `annsvc upload`, and give another folder here"
                )
            for number in itertools.count():
                files.make_folder(own := path / CACHES / str(number))
                with suppress(FailedPrecondition):
                    self._root, self._lock = own, files.lock_folder(own)
                    return

    def path(self, listing: Listing) -> Path:
        return self._root / listing.logs[0] / listing.schema.name

    def remove_unless(self, listed: Callable[[], set[str]]) -> None:
        """The logs are asked for last, so that a collection which is being opened is among them."""
        with suppress(OSError):
            for name in set(files.names_in(self._root, only_folders=True)) - listed():
                files.remove(self._root / name)

    def load_notes(self) -> Notes | None:
        """Those of the catalogue, for a start while the bucket is unreachable."""
        with suppress(DataLoss, OSError):
            stored = files.load_json(self._root / _CATALOGUE)
            return stored["notes"] if stored["url"] == self._url else None
        return None

    def save_notes(self, notes: Notes) -> None:
        with suppress(OSError):
            files.save_json(self._root / _CATALOGUE, {"url": self._url, "notes": notes})

    def close(self) -> None:
        self._lock.close()
