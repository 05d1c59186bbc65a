"""Collections in shards on a Ray cluster.

The front (`database`, `collection`) keeps no state. One `registry` actor knows the collections and where their
folders lie. Each shard is an `actor` around the ordinary engine (`shard`), and shard 0 also runs the `coordinator`
of the collection's jobs.
"""

from annsvc.extras import require

require("ray", "ray", "a server on Ray")

from annsvc.cluster.database import ClusterDatabase  # noqa: E402

__all__ = ["ClusterDatabase"]
