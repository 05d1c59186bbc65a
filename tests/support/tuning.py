"""The tuner's two steps on rows that are in no collection, as a reindex of one shard takes them."""

from annsvc.index.scope import Scope
from annsvc.tuning import tuner


def tune(space, live, request, other_bytes=0):
    tuner.check_given_queries(request, int(live.sum()))
    choice = tuner.choose(space, live, request, other_bytes)
    return tuner.verify(Scope(space, choice.index, live), choice, request, must_meet=bool(request.target_recall))
