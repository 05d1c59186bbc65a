"""The tuner's two steps on rows that are in no collection, as a reindex of one shard takes them."""

from annsvc.index.scope import Scope
from annsvc.tuning import tuner


def tune(space, live, request, other_bytes=0):
    choice = tuner.choose(space, live, request, other_bytes)
    return tuner.verify(Scope(space, choice.index, live), choice, request)
