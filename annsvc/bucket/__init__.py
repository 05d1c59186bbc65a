"""Replicas on a bucket. docs/replicas.md has the protocol.

`log`, `ledger`, `follower` and `cleanup` are the protocol itself, which knows no threads and no rows. `replica` shares
a follower among threads. The rest make a shard, jobs and a database of that.
"""
