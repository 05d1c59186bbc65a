"""Every query option by brute force over a dict, in plain Python."""

import math
import re
from collections import Counter

import numpy as np

from tests.support import oracle


def bm25(texts, query):
    """The ids among `texts` that hold a word of the query with their scores, best first. For plain ASCII words."""
    counts = {row_id: own for row_id, text in texts.items() if (own := Counter(re.findall(r"\w+", text.lower())))}
    mean_length, scores = sum(own.total() for own in counts.values()) / max(len(counts), 1), Counter()
    for word in dict.fromkeys(re.findall(r"\w+", query.lower())):
        holders = {row_id: own for row_id, own in counts.items() if word in own}
        weight = math.log(1 + (len(counts) - len(holders) + 0.5) / (len(holders) + 0.5))
        for row_id, own in holders.items():
            scores[row_id] += weight * own[word] * 2.2 / (own[word] + 1.2 * (0.25 + 0.75 * own.total() / mean_length))
    return sorted(scores.items(), key=lambda item: (-np.float32(item[1]), item[0]))


def prose(rng, most=12):
    """Words of very different frequencies."""
    return " ".join(f"w{rank}" for rank in rng.zipf(1.4, rng.integers(1, most)) % 200)


class Model:
    """`rows` maps each id to its vector and metadata. The text field is "body"."""

    def __init__(self, metric):
        self.metric, self.rows = metric, {}

    def upsert(self, ids, vectors, metadata):
        self.rows.update(zip(ids, zip(vectors, metadata, strict=True), strict=True))

    def update(self, ids, patches):
        for row_id, patch in zip(ids, patches, strict=True):
            if row_id in self.rows:
                vector, fields = self.rows[row_id]
                self.rows[row_id] = vector, {name: new for name, new in (fields | patch).items() if new is not None}

    def _distances(self, vector, ids):
        others = [self.rows[row_id][0] for row_id in ids]
        return dict(zip(ids, oracle.distances(vector, others, self.metric)[0], strict=True)) if ids else {}

    def _capped(self, ids, groups_of, size):
        members, kept = Counter(), []
        for row_id in ids:
            groups = set(groups_of(self.rows[row_id][1]))
            if all(members[group] < size for group in groups):
                members.update(groups)
                kept.append(row_id)
        return kept

    def _diverse(self, ids, distance, count, diversity):
        relevance = dict(zip(ids, sorted(distance[row_id] for row_id in ids), strict=True))
        chosen, apart = ids[:1], []
        while len(chosen) < min(count, len(ids)):
            apart.append(self._distances(self.rows[chosen[-1]][0], ids))
            rest = [row_id for row_id in ids if row_id not in chosen]
            costs = [(1 - diversity) * relevance[one] - diversity * min(each[one] for each in apart) for one in rest]
            chosen.append(rest[np.argmin(costs)])
        return chosen

    def _fused(self, sides, groups_of, weights):
        """Each row's score, best first."""

        def places(side):
            members = Counter()
            for row_id in side:
                members.update(groups := set(groups_of(self.rows[row_id][1])))
                yield row_id, {(group, members[group]) for group in groups}

        held = [dict(places(side)) for side in sides]

        def ranks(row_id, shares):
            own = set().union(*(side.get(row_id, ()) for side in held)) if shares else set()
            return [
                next((rank for rank, other in enumerate(side, 1) if other == row_id or own & side[other]), math.inf)
                for side in held
            ]

        def score(ranks):
            return np.float32(sum(weight / (60 + rank) for weight, rank in zip(weights, ranks, strict=True)))

        shared = {row_id: ranks(row_id, True) for side in sides for row_id in side}
        order = sorted(shared, key=lambda one: (-score(shared[one]), shared[one][0], -score(ranks(one, False))))
        return {row_id: score(shared[row_id]) for row_id in order}

    def query(
        self, vector, text, k, matches, groups_of, group_size=1, max_distance=math.inf, offset=0, diversity=0, alpha=0.5
    ):
        """The id, distance and score of each hit. `matches` and `groups_of` are functions of a row."""
        allowed = [row_id for row_id, (_, fields) in self.rows.items() if matches(row_id, fields)]
        distance = dict.fromkeys(allowed, math.nan) if vector is None else self._distances(vector, allowed)
        by_keyword, rankings = {}, []
        if text is not None:
            by_keyword = dict(bm25({row_id: row.get("body", "") for row_id, (_, row) in self.rows.items()}, text))
            rankings.append([row_id for row_id in by_keyword if row_id in distance])
        if vector is not None:
            rankings.append(sorted(allowed, key=distance.get))
        listed, depth = {}, max(k, 50 // k * k)
        while True:
            pool, scores = max(100, 2 * depth), by_keyword
            sides = [self._capped(side, groups_of, group_size)[:pool] for side in rankings]
            sides = [[row_id for row_id in side if not distance[row_id] > max_distance] for side in sides]
            ids = sides[0]
            if len(sides) == 2:
                weights = 2 * (1 - alpha), 2 * alpha
                sides = [side if weight else [] for side, weight in zip(sides, weights, strict=True)]
                scores = self._fused(sides, groups_of, weights)
                ids = self._capped(scores, groups_of, group_size)[:pool]
            if diversity:
                ids = self._diverse(ids, distance, offset + k, diversity)
            longer = self._capped(dict.fromkeys([*listed, *ids]), groups_of, group_size)[:depth]
            listed = {row_id: listed.get(row_id, scores.get(row_id)) for row_id in longer}
            if depth >= offset + k:
                break
            depth *= 4
        page = [(row_id, distance[row_id], score) for row_id, score in listed.items()][offset : offset + k]
        return sorted(page, key=lambda hit: -hit[2]) if text is not None and not diversity else page
