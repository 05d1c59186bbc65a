"""From 100,000 to 1,000,000 generated rows of 768 dimensions."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from annsvc.runtime import threads
from loadtest.search import libraries
from loadtest.support import datasets, measure, peers
from loadtest.support.measure import check


@contextmanager
def _watching_memory(samples: list[int]) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            samples.append(measure.anonymous_bytes())

    (thread := threading.Thread(target=watch)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def compare(rows: int, *, rebuild: bool) -> None:
    print("\nGenerated rows, tuned to recall 0.95")
    builds, queries, memory, before = [], {}, [0], measure.anonymous_bytes()
    with ExitStack() as stack:
        for data in (datasets.generated(rows // 10), datasets.generated(rows)):
            with _watching_memory(memory):
                items = stack.enter_context(measure.filled(data.rows))
                builds.append(measure.seconds(partial(items.reindex, target_recall=0.95)))
            info, reached = items.info(), datasets.recall(items.query(data.queries).ids, data.truth(10))
            print(f"  {info.count:,} rows: tuned in {builds[-1]:.0f} s. {info.index.summary}")
            print(f"  recall {reached:.4f} on unseen queries; index {info.index_bytes / info.count:.0f} B a row")
            queries[info.count] = partial(items.query, data.queries, monitored=False)
        with threads.kernel_budget(1):
            small, large = measure.in_turns(queries).values()
        check(f"query time, from {small / len(data.queries) * 1e6:.0f} µs, grows by", large / small, "≤", 2.5)
        check("build time grows by", builds[1] / builds[0], "≤", 15)
        check("peak anonymous memory over the originals", (max(memory) - before) / data.rows.nbytes, "≤", 0.99)
        peer = next(peer for peer in peers.peers(data) if peer.library == "FAISS")
        built = {peer: peers.prepare(peer, data, threads.count(), rebuild=rebuild)}
        libraries.race(items, data, 10, libraries.peer_curves(built, data, 10, reached))
