"""Best-first search of a graph over codes.

A walk spends its time waiting for memory: each step needs the links of a node, then the codes that
they lead to. So several queries take turns, and each one's memory arrives while the others compute.
And once a walk has come near its goal, it expands many nodes at once. It would have expanded nearly
all of them anyway, and this way their memory arrives together.

A walk can also choose its own width. Around a query, let the number of rows within squared distance d
grow as d^h. Then h is the query's hardness, half of what is known as its local intrinsic dimension:
where it is high, many rows lie almost as near as the best, and neither links nor codes tell them apart.
The beam gives h = ln(r₂ / r₁) / ln(d₂ / d₁) from two of its ranks and their distances. Whenever a walk
has expanded all that its width allows, it estimates h again, and goes on if that calls for more.
"""

import math
from typing import Annotated, Any

import numba
import numpy as np

from annsvc.kernels import beam, jit, simd
from annsvc.kernels.codes import (
    AHEAD,
    GROUP,
    bit,
    fetch_score,
    keep_best,
    keep_best_of_all,
    pop_lowest,
    quantise_queries,
    twice_dot,
)
from annsvc.kernels.jit import Codes, Floats, Keys, RowList, RowTable, Vectors, inline, subroutine, typed_kernel
from annsvc.kernels.simd import LINE

WALKERS = 4
_LONE_WIDTH = 256  # From this width on a walk keeps the memory busy by itself, and others would only fill the cache.
# A walk expands one more node at once for every so many that it has expanded, up to a limit. On a million rows this
# costs 1 to 10% more distances, and a step takes 0.2 µs at any width where it took from 0.3 to 1.
_STEPS_A_NODE, _MOST_AT_ONCE = 4, 32
# Width grows as this power of hardness. Mean recall is cheapest near 1; more favours the hard queries.
STEEPNESS = 1.2
WIDEST, _NARROWEST = 5, 4  # How many times wider or narrower than the nominal width a walk may make itself.
_SEEDS = 4  # The entry points that a walk starts from.
_PATIENCE = 6  # The best nodes that a walk expands even when they lie beyond its cutoff.
_FEWEST_RANKS = 4  # Fewer say nothing about hardness.

Seen = Annotated[np.ndarray, jit._array(numba.uint64, 2, written=True)]
# What a walker holds: its query, how many nodes it expands next and has so far, the stretch of its trail that is still
# to be scored, the entries that its beam keeps, and how many of those it may expand.
_QUERY, _CHOSEN, _STEPS, _SCORED, _MET, _SIZE, _LIMIT = range(7)


@inline
def _place(node: int) -> tuple[Any, Any]:
    """The word and bit that mark a node as seen. The first bit stands for the -1 that pads a list of links."""
    position = np.uint32(node + 1)
    return np.uintp(position >> 6), bit(position & 63, True)


@inline
def _mark(seen: np.ndarray, node: int) -> None:
    word, mark = _place(node)
    seen[word] |= mark


@inline
def _start(seeds: np.ndarray, skipped: int, seen: np.ndarray, trail: np.ndarray) -> int:
    _mark(seen, -1)
    _mark(seen, skipped)
    count = 0
    while count < len(seeds) and seeds[count] < beam.EMPTY:
        trail[count] = beam.row_of(seeds[count])
        _mark(seen, trail[count])
        count += 1
    return count


@inline
def _forget(seen: np.ndarray, nodes: int, trail: np.ndarray, skipped: int) -> None:
    """Clear the marks, at a cost that the size of the graph does not raise."""
    if nodes < 512 * len(trail):
        seen[: nodes // 64 + 1] = 0
    else:
        seen[_place(skipped)[0]] = 0
        for node in trail:
            seen[_place(node)[0]] = 0


@inline
def _unseen(links: np.ndarray, seen: np.ndarray) -> Any:
    """A bit for each link."""
    unseen = np.uint64(0)
    for at in range(len(links)):
        word, mark = _place(links[at])
        unseen |= bit(at, seen[word] & mark == 0)
    return unseen


@inline
def _gather(graph: tuple, chosen: np.ndarray, seen: np.ndarray, fresh: np.ndarray) -> int:
    """List and mark the unseen nodes that the chosen ones link to, and fetch what scoring the first will read."""
    (codes, bias, all_links), count = graph, 0
    for source in chosen:
        links = all_links[source]
        unseen = _unseen(links, seen)
        while unseen:
            at, unseen = pop_lowest(unseen)
            node = fresh[np.uintp(count)] = links[np.uintp(at)]
            if count < AHEAD:
                fetch_score(codes, bias, node)
            _mark(seen, node)
            count += 1
    return count


@inline
def _first_unexpanded(best: np.ndarray, width: int) -> int:
    at = 0
    while at < width:
        expanded = simd.first_even(np.intp(best.ctypes.data) + 8 * at)
        at += expanded
        if expanded < 16:
            break
    return at


@inline
def _choose(links: np.ndarray, best: np.ndarray, limit: int, cutoff: float, chosen: np.ndarray) -> int:
    """Take the best nodes that have not been expanded, and fetch their links. Returns how many there were."""
    at = 0
    for count in range(len(chosen)):
        at += _first_unexpanded(best[at:], limit - at)
        if at >= limit or (at >= _PATIENCE and best[at] >= cutoff):
            return count
        chosen[count], best[at] = beam.row_of(best[at]), beam.flagged(best[at])
        for offset in range(0, 4 * links.shape[1], LINE):
            simd.prefetch(np.intp(links[chosen[count]].ctypes.data) + offset)
        at += 1
    return len(chosen)


@inline
def _hardness(best: np.ndarray, limit: int, ranks: int, offset: float) -> float:
    """From the entry at `limit` and the mean of the first `ranks`. The very first is left out: it may be the query."""
    near = 0.0
    for at in range(1, ranks):
        near += best[at]
    near, far = near / (ranks - 1) + offset, best[limit - 1] + offset
    if near <= 0:
        return 0.0
    middle = 0.37 * ranks + 1.6  # The geometric mean of 2 to `ranks`, nearly.
    return math.log(limit / middle) / math.log(max(far / near, 1.001))


@inline
def _next_limit(best: np.ndarray, limit: int, pace: tuple, offset: float) -> int:
    """How far a walk should go, now that it has reached `limit`. It looks again before it has doubled that."""
    width, hardness, ranks, most = pace
    if limit >= most or best[limit - 1] >= beam.EMPTY:
        return limit
    wanted = width * (_hardness(best, limit, ranks, offset) / hardness) ** STEEPNESS
    return int(min(wanted, 2 * limit, most)) if wanted >= 1.08 * limit else limit


@inline
def _grow(table: tuple, trail: np.ndarray, query: tuple, best: np.ndarray, size: int) -> None:
    """Fill a beam from `size` on with the best of the nodes that it had no room for."""
    (_, bias, dots, scratch), more, last, waiting = table, best[size:], np.float32(best[size - 1]), 0
    # Scores rise about evenly with the logarithm of the rank, and this is twice that rise.
    ceiling = last + 3 * (last - best[size // 2 - 1]) * math.log(len(best) / size)
    for at in range(len(more)):
        more[at] = beam.EMPTY
    for first in range(0, len(trail), GROUP):
        nodes, products = trail[first : first + GROUP], dots[first : first + GROUP]
        between, worst = np.uint64(0), np.float32(min(more[-1], ceiling))
        for at in range(len(nodes)):
            own = bias[np.uint32(nodes[at])]
            score = own - twice_dot(products[at], query)
            # The margin keeps a node of the beam from entering again, however its score is rounded this time.
            between |= bit(at, (score < worst) & (score > last + np.float32(1e-6) * (abs(last) + own)))
        while between:
            at, between = pop_lowest(between)
            key = beam.key_of(bias[nodes[at]] - twice_dot(products[at], query), nodes[at])
            waiting = beam.add(key, waiting, more, scratch)
    beam.flush(waiting, more, scratch)


@inline
def _widen(table: tuple, trail: np.ndarray, query: tuple, pace: tuple, offset: float, walker: tuple) -> None:
    """Raise the limit of a walk that has expanded all within it, for as long as its hardness calls for more."""
    best, state = walker
    while _first_unexpanded(best, state[_LIMIT]) >= state[_LIMIT]:
        limit = _next_limit(best, state[_LIMIT], pace, offset)
        if limit == state[_LIMIT]:
            return
        state[_LIMIT] = limit
        if limit > state[_SIZE]:
            size = (min(limit + limit // 2, pace[3]) + 3) & -4
            _grow(table, trail, query, best[:size], state[_SIZE])
            state[_SIZE] = size


@inline
def _take_turns(
    graph: tuple, queries: tuple, pace: tuple, walkers: tuple, found: np.ndarray, spent: np.ndarray
) -> None:
    """On its turn a walker scores its fresh nodes and chooses some to expand, while the next one's are fetched."""
    codes, bias, links = graph
    levels, scales, zeros, skip, cutoffs, offsets, seeds = queries
    beams, seen, trails, dots, chosen, states, scratch = walkers
    width, _, ranks, most = pace
    first_limit, first_size = (width, width) if most == width else (max(ranks, width // _NARROWEST), (width + 3) & -4)
    started = finished = turn = 0
    while finished < len(found):
        after = turn + 1 if turn + 1 < len(beams) else 0
        state = states[after]
        state[_MET] += _gather(graph, chosen[after, : state[_CHOSEN]], seen[after], trails[after, state[_MET] :])
        state, best, trail = states[turn], beams[turn], trails[turn]
        i, met, state[_CHOSEN] = state[_QUERY], state[_MET], 0
        if i >= 0:
            query, fresh = (levels[i], scales[i], zeros[i]), trail[state[_SCORED] : met]
            table = codes, bias, dots[turn, state[_SCORED] :], scratch
            keep_best(table, fresh, fresh[AHEAD:], query, fresh, -1, best[: state[_SIZE]])
            if most > width:
                _widen((codes, bias, dots[turn], scratch), trail[:met], query, pace, offsets[i], (best, state))
            limit, room = state[_LIMIT], (len(trail) - met - 4) // links.shape[1]
            wanted = min(1 + state[_STEPS] // _STEPS_A_NODE, _MOST_AT_ONCE, room)
            state[_SCORED], state[_CHOSEN] = met, _choose(links, best, limit, cutoffs[i], chosen[turn, :wanted])
            state[_STEPS] += state[_CHOSEN]
            if not state[_CHOSEN]:
                for at in range(limit):
                    found[i, at] = best[at]
                if limit < most:
                    found[i, limit] = beam.EMPTY
                _forget(seen[turn], len(codes), trail[:met], skip[i])
                spent[i], state[_QUERY] = limit, -1
                finished += 1
        elif started < len(found):
            best[:first_size] = beam.EMPTY
            state[_QUERY], state[_STEPS], state[_SIZE], state[_LIMIT] = started, 0, first_size, first_limit
            state[_SCORED], state[_MET] = 0, _start(seeds[started], skip[started], seen[turn], trail)
            started += 1
        turn = after


@subroutine
def nodes_of(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    nodes = np.full(len(wanted), -1, np.int32)
    for i, row in enumerate(wanted):
        if rows[0] <= row <= rows[-1]:
            node = np.searchsorted(rows, row)
            nodes[i] = node if rows[node] == row else -1
    return nodes


@typed_kernel
def walk(
    codes: Codes,
    step: float,
    bias: Floats,
    rows: RowList,
    links: RowTable,
    entries: RowList,
    seen: Seen,
    queries: Vectors,
    offsets: Floats,
    skip: RowList,
    cutoffs: Keys,
    width: int,
    hardness: float,
    ranks: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Each query's best nodes, as a beam that ends at its first empty key, and the width that it spent.

    Without a `hardness` that is `width`. With one it is at least `ranks`, and a score plus the query's offset must be
    a squared distance. A walk also ends once its next node lies beyond the query's cutoff, which other segments have
    set. It never touches the row in `skip`. `seen` has a clear bit for each node and one more, for each walker, and
    is left so.
    """
    count, ranks = min(WALKERS if width < _LONE_WIDTH else 1, len(queries)), min(ranks, width)
    most = WIDEST * width if hardness > 0 and ranks >= _FEWEST_RANKS else width
    found, spent = np.empty((len(queries), most)), np.empty(len(queries), np.int32)
    levels, scales, zeros = quantise_queries(queries, codes.shape[1], step)
    longest = min(len(codes), links.shape[1] * (most + 256)) + links.shape[1] * _MOST_AT_ONCE + 4
    states = np.zeros((count, 8), np.intp)
    states[:, _QUERY] = -1
    walkers = (
        np.empty((count, (most + 20) & -4)),  # Vector instructions reach past the end of a beam.
        seen,
        np.empty((count, longest), np.int32),  # The trail: every node that the walk has met,
        np.empty((count, longest), np.int32),  # and its product with the query.
        np.empty((count, _MOST_AT_ONCE), np.int32),
        states,
        np.empty(most + 4 + beam.SPARE),
    )
    skipped, seeds = nodes_of(rows, skip[: len(queries)]), np.full((len(queries), _SEEDS), beam.EMPTY)
    everyone, sizes = np.arange(len(queries)), np.full(len(queries), _SEEDS)
    keep_best_of_all(codes, bias, entries, entries, (levels, scales, zeros, skipped), everyone, sizes, seeds)
    asked = levels, scales, zeros, skipped, cutoffs, offsets, seeds
    _take_turns((codes, bias, links), asked, (width, hardness, ranks, most), walkers, found, spent)
    return found, spent
