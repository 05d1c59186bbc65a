"""What it takes to run the engine's shards on Ray.

A front (`database`) keeps no state: it runs the engine's collection over `remote` shards. One `registry` actor knows
the collections and where their folders lie. Each shard is an `actor` whose `holdings` are an ordinary local shard and,
for shard 0, the collection's coordinator. With a bucket, `replicated` takes the place of the first two.
"""

from annsvc.runtime.extras import require

require("ray", "ray", "a server on Ray")

from annsvc.cluster.database import ClusterDatabase  # noqa: E402
from annsvc.cluster.replicated import ReplicatedClusterDatabase  # noqa: E402

__all__ = ["ClusterDatabase", "ReplicatedClusterDatabase"]
