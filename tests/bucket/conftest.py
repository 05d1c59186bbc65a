import itertools
from contextlib import ExitStack

import pytest

from annsvc.bucket.bucket import Bucket
from annsvc.bucket.database import BucketDatabase
from annsvc.bucket.objects import FolderObjects
from annsvc.errors import Unavailable


class Breakable(FolderObjects):
    """One replica's way to the bucket, which a test can cut."""

    is_cut = False

    def __getattribute__(self, name):
        if name in ("get", "put", "put_if", "list", "delete") and self.is_cut:

            def fail(*_):
                raise Unavailable("the bucket cannot be reached: it is cut off")

            return fail
        return super().__getattribute__(name)


@pytest.fixture
def url(tmp_path):
    return f"file://{tmp_path}/bucket"


@pytest.fixture
def replica(tmp_path, url):
    """Open one more replica, with a new cache unless it names one. `db.objects.is_cut` cuts it off."""
    caches = itertools.count()

    def replica(cache=None, max_staleness=0, keep_log_seconds=None, is_cut=False):
        (objects := Breakable(tmp_path / "bucket")).is_cut = is_cut
        folder = tmp_path / f"cache-{next(caches) if cache is None else cache}"
        db = stack.enter_context(BucketDatabase(folder, Bucket(objects, url), max_staleness, keep_log_seconds))
        db.objects = objects
        return db

    with ExitStack() as stack:
        yield replica
