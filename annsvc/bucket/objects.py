"""An object store, as far as the protocol needs one: in the cloud through `obstore`, or in a folder."""

import os
import re
import secrets
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from urllib.parse import unquote, urlsplit

from annsvc.errors import FailedPrecondition, InvalidArgument, PermissionDenied, Unavailable
from annsvc.runtime.extras import require
from annsvc.storage import files

_SCHEMES = ("s3", "gs", "az", "file")
LARGE_BYTES = 1 << 20
PROBES = "probes/"
_PART_BYTES = 64 << 20
_RETRY_SECONDS = 3
_CLIENT_OPTIONS = ("ALLOW_HTTP", "PROXY_URL", "PROXY_CA_CERTIFICATE", "PROXY_EXCLUDES")
_SECRET_NAMES = re.compile(r"^(AWS|AZURE|GOOGLE)_.*(KEY|SECRET|TOKEN|SAS|PASSWORD|PROXY_URL)")


class Object(NamedTuple):
    data: bytes
    version: Any


class Objects(Protocol):
    """A call that raises `Unavailable` may have taken effect, or may yet."""

    def get(self, key: str) -> Object | None: ...

    def put(self, key: str, data: bytes) -> None:
        """For a key that nobody else writes."""

    def put_if(self, key: str, data: bytes, version: Any) -> bool:
        """Put it if the object still has this version, or with None, if there is no such object."""

    def list(self, folder: str, after: str = "") -> list[str]:
        """The names in a folder, in order."""

    def delete(self, keys: Sequence[str]) -> None: ...


def objects_at(url: str) -> Objects:
    parts = urlsplit(url)
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise InvalidArgument("a bucket's URL takes no credentials or options: give those in environment variables")
    is_whole = parts.netloc in ("", "localhost") and parts.path[:1] == "/" if parts.scheme == "file" else parts.netloc
    if parts.scheme not in _SCHEMES or not is_whole:
        raise InvalidArgument(
            f"a bucket is s3://NAME/PREFIX, or the like with gs:// or az://, or file:///FULL/PATH, not {url!r:.200}"
        )
    return FolderObjects(Path(unquote(parts.path))) if parts.scheme == "file" else CloudObjects(url)


class CloudObjects:
    def __init__(self, url: str) -> None:
        self._url, self._obstore = url, require("obstore", "bucket", "a bucket in an object store")
        self._failures = self._obstore.exceptions
        with self._typed_errors():
            self._quick, self._patient = self._store({"read_timeout": "5s"}), self._store({})
            self._racing = self._store({"read_timeout": "30s"})  # SeaweedFS holds each loser back for a second.

    def _store(self, options: dict[str, str]) -> Any:
        """It gives up within seconds, since a client has other servers to try, and its own time limit."""
        backoff = {"init_backoff": timedelta(seconds=0.05), "max_backoff": timedelta(seconds=1), "base": 3}
        return self._obstore.store.from_url(
            self._url,
            # Hashing every byte at both ends slows a load, and each object carries a checksum of its own.
            config={"unsigned_payload": True} if self._url.startswith("s3:") else None,
            client_options={"connect_timeout": "3s", "timeout": "600s", **options, **_client_variables()},
            retry_config={"backoff": backoff, "max_retries": 4, "retry_timeout": timedelta(seconds=_RETRY_SECONDS)},
        )

    @contextmanager
    def _typed_errors(self) -> Iterator[None]:
        """The library's own error is dropped, since a traceback would show whatever the store has echoed."""
        try:
            yield
        except (self._failures.PermissionDeniedError, self._failures.UnauthenticatedError) as error:
            raise PermissionDenied(f"the bucket {self._url} refuses these credentials: {_cause(error)}") from None
        except (self._failures.BaseError, OSError, NotImplementedError) as error:
            cause = _cause(error)
            if "NoSuchBucket" in cause or "ContainerNotFound" in cause:
                raise FailedPrecondition(f"the bucket {self._url} does not exist: create it first") from None
            if "builder error" in cause or "scheme is not allowed" in cause:
                cause += ". For an endpoint without TLS, set AWS_ALLOW_HTTP=true"
            raise Unavailable(f"the bucket {self._url} cannot be reached: {cause}") from None

    def get(self, key: str) -> Object | None:
        with self._typed_errors():
            try:
                found = self._quick.get(key)
            except FileNotFoundError as error:
                if "NoSuchBucket" in str(error):
                    raise
                return None
            version = {name: found.meta[name] for name in ("e_tag", "version") if found.meta[name]}
            return Object(found.bytes().to_bytes(), version)

    def _for(self, key: str, data: bytes) -> Any:
        return self._racing if key.startswith(PROBES) else self._patient if len(data) > LARGE_BYTES else self._quick

    def put(self, key: str, data: bytes) -> None:
        with self._typed_errors():
            self._for(key, data).put(key, data, chunk_size=_PART_BYTES, max_concurrency=4)

    def put_if(self, key: str, data: bytes, version: Any) -> bool:
        """`obstore` does not repeat this after a broken connection, which is how MinIO often ends a put that lost."""
        until = time.monotonic() + _RETRY_SECONDS
        for pause in (0, 0.02, 0.1, 0.3):
            try:
                return self._put_if(key, data, version)
            except Unavailable:
                if time.monotonic() > until:
                    raise
            time.sleep(pause)
        return self._put_if(key, data, version)

    def _put_if(self, key: str, data: bytes, version: Any) -> bool:
        with self._typed_errors(), suppress(self._failures.AlreadyExistsError, self._failures.PreconditionError):
            self._for(key, data).put(key, data, mode=version or "create", use_multipart=False)
            return True
        return False

    def list(self, folder: str, after: str = "") -> list[str]:
        with self._typed_errors():
            found = self._patient.list(folder, offset=f"{folder}/{after}" if after else None).collect()
        return sorted(each["path"].removeprefix(f"{folder}/") for each in found)

    def delete(self, keys: Sequence[str]) -> None:
        with self._typed_errors():
            try:
                self._patient.delete(list(keys))
            except FileNotFoundError:  # Some stores stop at a key that another clean-up has deleted.
                for key in keys:
                    with suppress(FileNotFoundError):
                        self._patient.delete(key)


def _client_variables() -> dict[str, str]:
    """`obstore` reads these itself only if it is given no options for its client."""
    names = ((f"{cloud}_{option}", option) for cloud in ("AZURE", "GOOGLE", "AWS") for option in _CLIENT_OPTIONS)
    return {option.lower(): os.environ[name] for name, option in names if name in os.environ}


def _cause(error: Exception) -> str:
    text = " ".join(str(error).partition("Debug source:")[0].split())
    for name, value in os.environ.items():
        if _SECRET_NAMES.match(name) and len(value) > 2:
            text = text.replace(value, "***")
    text = re.sub(r"<(\w*(?:Key[A-Z]\w*|Token|Sign|Canonical)\w*)>.*?</\1>", "", text)
    return re.sub(r"(?<=\w)\?\S+", "", text)[:500]  # A signed URL has its secret in the query.


class FolderObjects:
    """For the processes of one machine. `obstore`'s own folder store does not sync, so it could lose a commit."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @contextmanager
    def _typed_errors(self) -> Iterator[None]:
        with files.typed_errors(f"use the bucket in {self._folder}"):
            yield

    def get(self, key: str) -> Object | None:
        with self._typed_errors(), suppress(FileNotFoundError):
            data = (path := self._folder / key).read_bytes()
            files.sync_folder(path.parent)  # Whoever put it may not have lived to.
            return Object(data, zlib.crc32(data) if len(data) < LARGE_BYTES else -1)
        return None

    def put(self, key: str, data: bytes) -> None:
        self.put_if(key, data, None)

    def put_if(self, key: str, data: bytes, version: Any) -> bool:
        path = self._folder / key
        with self._typed_errors():
            files.make_folder(path.parent)
            draft = path.with_name(f".{path.name}-{secrets.token_hex(4)}")
            try:
                (file := files.File(draft, create=True)).write(0, data)
                file.sync()
                with files.waiting_for_lock(path.parent):
                    is_met = not path.exists() if version is None else version == (self.get(key) or (b"", None))[1]
                    if is_met:
                        os.replace(draft, path)
                if is_met:
                    files.sync_folder(path.parent)
                return is_met
            finally:
                files.remove(draft)

    def list(self, folder: str, after: str = "") -> list[str]:
        with self._typed_errors(), suppress(FileNotFoundError):
            return sorted(name for name in files.names_in(self._folder / folder) if name > after and name[0] != ".")
        return []

    def delete(self, keys: Sequence[str]) -> None:
        paths = [self._folder / key for key in keys]
        for path in paths:
            files.remove(path)
        for folder in {path.parent for path in paths}:
            if not (folder / "root").exists() and not (folder.parent / "root").exists():  # Its log is gone.
                with suppress(OSError):
                    folder.rmdir()
