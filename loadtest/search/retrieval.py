"""Keyword, hybrid, grouped and bounded search on the Python manual, and what an update and a plain query cost.

python -m loadtest.search.retrieval [keywords] [hybrid] [shaped] [update] [plain --before EARLIER_CHECKOUT]
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import Stemmer

import annsvc
from annsvc.storage import text_words
from loadtest.support import datasets
from loadtest.support.measure import check, filled, seconds, verdict

K = 10
_NAME = re.compile(r"\w+(?:[.-]\w+)*", re.ASCII)
_CODE_LIKE = re.compile(r"[A-Za-z0-9]_[A-Za-z]|[a-z][A-Z]|[A-Za-z][0-9]|[a-z]{2}\.[a-z]{2}|^[A-Z]{6,}$")
_RARE = 3  # Chunks that hold an identifier.
_ALPHAS = (0, 0.1, 0.2, 0.3, 0.5, 0.7, 1)


def _agreement(items: annsvc.Collection, chunks: list[str], titles: list[str], language: str) -> np.ndarray:
    """For each title, the share of bm25s's ten best that are ours too: as it is written, and with its words apart."""
    import bm25s

    def words(text: str) -> list[str]:
        """The peer gets our unstemmed words, and Snowball's stemmer itself."""
        return stemmer.stemWords(text_words.words(text)) if stemmer else text_words.words(text)

    stemmer, peer = language and Stemmer.Stemmer(language), bm25s.BM25(k1=1.2, b=0.75, method="lucene")
    worded = np.flatnonzero([bool(text_words.words(chunk)) for chunk in chunks])  # Only these count in our statistics.
    peer.index([words(chunks[at]) for at in worded], show_progress=False)
    items.configure(text_field="body", text_language=language)
    print(f"  {language or 'no'} stemming")
    print(f"    the first query, which builds the text index: {seconds(lambda: items.query(text='a')):.2f} s")
    start, hits = time.perf_counter(), items.query(text=titles, k=K)
    print(f"    a section title as keywords: {1e3 * (time.perf_counter() - start) / len(titles):.2f} ms")
    parted = items.query(text=[" ".join(text_words.words(title)) for title in titles], k=K)
    shared = np.full((2, len(titles)), np.nan)
    for at, title in enumerate(titles):
        asked = list(dict.fromkeys(words(title)))
        scores = peer.get_scores(asked) if asked else np.zeros(1)
        best = np.argsort(-scores, kind="stable")[:K]
        if len(best := best[scores[best] > 0]):
            shared[:, at] = [np.isin(worded[best], ours.ids[at]).mean() for ours in (hits, parted)]
    written, same_words = np.nanmean(shared, axis=1)
    check(f"  share of bm25s's ten best that are ours too, on {len(titles):,} titles", written, "≥", 0.9)
    print(f"    with joined words such as os.path given apart, as bm25s takes them: {same_words:.4f}")
    return shared


def keywords(options: argparse.Namespace) -> None:
    pages, chunks = datasets.manual_chunks()
    titles, data = datasets.manual_titles()[: options.queries], datasets.manual()
    print(f"Keywords: {len(chunks):,} chunks of {len(set(pages))} pages")
    with filled(data.rows, data.metric, [{"body": chunk} for chunk in chunks]) as items:
        unstemmed, stemmed = (_agreement(items, chunks, titles, language) for language in ("", "english"))
    change = (change := stemmed[0] - unstemmed[0])[~np.isnan(change)]
    print(f"  stemming changes the share by {change.mean():+.4f} ± {change.std() / len(change) ** 0.5:.4f} (one s.e.)")
    # As written, the two differ by design, since only we take joined words for a phrase.
    check("agreement with stemming, on the same words", np.nanmean(stemmed[1]), "≥", np.nanmean(unstemmed[1]))


def hybrid(options: argparse.Namespace) -> None:
    (_, chunks), data = datasets.manual_chunks(), datasets.manual()
    holders = Counter(name for chunk in chunks for name in set(_NAME.findall(chunk)))
    rare = sorted(name for name, count in holders.items() if count <= _RARE and _CODE_LIKE.search(name))
    names = np.random.default_rng(0).permutation(rare)[: options.queries].tolist()
    print(f"Hybrid search: the share of {len(names):,} rare identifiers that are in the first hits")

    def found(texts: list[str], k: int, **how: float) -> float:
        vectors = datasets.MODELS["wordllama"](texts) if how else None
        hits = items.query(vectors, k, text=texts, monitored=False, **how)
        answers = zip(names, hits.ids, hits.counts, strict=True)
        return np.mean([any(name in chunks[at] for at in ids[:count]) for name, ids, count in answers])

    with filled(data.rows, data.metric, [{"body": chunk} for chunk in chunks]) as items:
        items.configure(text_field="body")
        items.reindex()
        check(f"asked alone, in {K} hits", found(names, K, alpha=None), "≥", 0.95)
        asked = [f"where is {name} explained?" for name in names]
        for k in (3, K):
            alone, shares = found(asked, k), {alpha: found(asked, k, alpha=alpha) for alpha in _ALPHAS}
            listed = ", ".join(f"{share:.3f} at {alpha}" for alpha, share in shares.items())
            print(f"  within a question, in {k} hits: {alone:.3f} by keywords alone; by alpha, {listed}")
            check(f"in {k} hits, at an alpha of 0.2", shares[0.2], "≥", alone)


def shaped(options: argparse.Namespace) -> None:
    pages, _ = datasets.manual_chunks()
    for model in options.models:
        data = datasets.manual(model)
        queries = data.queries[: options.queries]
        with filled(data.rows, data.metric, [{"page": page} for page in pages]) as items:
            target = items.reindex().target_recall
            print(f"Recall@{K} at the default effort: {data.name}, {len(queries):,} titles")
            bound = float(np.median(items.query(queries, K, exact=True, monitored=False).distances))
            for shape in ({}, {"max_distance": bound}, {"group_by": "page"}, {"group_by": "page", "group_size": 3}):
                truth = items.query(queries, K, exact=True, monitored=False, **shape)
                start, hits = time.perf_counter(), items.query(queries, K, monitored=False, **shape)
                label = f"{shape or 'plain'}, {1e3 * (time.perf_counter() - start) / len(queries):.2f} ms"
                right = (truth.ids[:, :, None] == hits.ids[:, None, :]).any(axis=2) & (truth.ids >= 0)
                if shape:
                    check(label, right.sum() / truth.counts.sum(), "≥", target)
                else:
                    print(f"  {label}: {right.mean():.4f}")


def update(options: argparse.Namespace) -> None:
    rows, ids = np.array(datasets.generated(options.rows).rows), np.arange(options.rows)
    print(f"Changing one field of {len(rows):,} rows of {rows.shape[1]} dimensions")

    def metadata(state: int) -> list[dict]:
        return [{"tenant": f"t{at % 100}", "title": f"item {at}", "state": state + at % 2} for at in range(len(rows))]

    with filled(rows, metadata=metadata(0)) as items:
        items.reindex()
        items.count({"state": 0})  # Its index must be kept up too.
        patches = [{"state": fields["state"]} for fields in metadata(2)]
        by_id = seconds(lambda: items.update(ids, patches))
        by_filter = seconds(lambda: items.update(where={"state": {"$gte": 2}}, metadata={"state": 4}))
        check("rows that the updates missed", len(rows) - items.count({"state": 4}), "≤", 0)
        check("dead rows after them", items.info().dead_rows, "≤", 0)
        replaced, start = metadata(6), time.perf_counter()
        items.upsert(ids, rows, replaced)
        while items.info().fresh_rows and time.perf_counter() - start < 600:
            time.sleep(0.01)
        upserted = time.perf_counter() - start
    print(f"  update by id {by_id:.2f} s, by filter {by_filter:.2f} s; upsert until indexed {upserted:.2f} s")
    check("upsert's time over the slower update's", upserted / max(by_id, by_filter), "≥", 3)


# Runs under either release. For each width that it reads, it answers with the recall and the seconds of a query.
_TIMER = """
import sys, tempfile, time, numpy as np, annsvc
rows, queries = (np.load(name) for name in sys.argv[1:])
with tempfile.TemporaryDirectory() as folder, annsvc.open(folder) as db:
    items = db.create_collection("items", rows.shape[1])
    items.bulk_upsert([(np.arange(len(rows)), rows)])
    items.reindex("pca", 64, kind="graph")
    truth = items.query(queries, exact=True).ids
    for width in map(int, sys.stdin):
        start = time.perf_counter()
        found = [items.query(query, width=width).ids for query in queries]
        spent = (time.perf_counter() - start) / len(queries)
        print(np.mean([np.isin(*pair).mean() for pair in zip(truth, found)]), spent, flush=True)
"""


def plain(options: argparse.Namespace) -> None:
    data = datasets.fashion(options.queries)
    print(f"One plain query at a time, on Fashion-MNIST at recall 0.95, beside {options.before}")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        np.save(Path(folder, "rows.npy"), data.rows[: options.rows])
        np.save(Path(folder, "queries.npy"), data.queries)

        def ask(timer: subprocess.Popen, width: int) -> list[float]:
            print(width, file=timer.stdin, flush=True)
            return list(map(float, timer.stdout.readline().split()))

        timers = []
        for checkout in (options.before.resolve(), Path(__file__).parents[2]):
            command, pipe = [sys.executable, "-c", _TIMER, "rows.npy", "queries.npy"], subprocess.PIPE
            variables = {**os.environ, "PYTHONPATH": str(checkout)}
            timer = subprocess.Popen(command, cwd=folder, env=variables, stdin=pipe, stdout=pipe, text=True)
            stack.enter_context(timer)
            timers.append((timer, next(width for width in range(K, 400) if ask(timer, width)[0] >= 0.95)))
        before, now = np.median([[ask(*each) for each in timers] for _ in range(15)], axis=0)
    print(f"  before: {1e6 * before[1]:.0f} µs at {before[0]:.3f}; now: {1e6 * now[1]:.0f} µs at {now[0]:.3f}")
    check("time now over time before", now[1] / before[1], "≤", 1)


def main() -> int:
    parts = {part.__name__: part for part in (keywords, hybrid, shaped, update, plain)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="all, unless some are named; plain only with --before")
    parser.add_argument("--queries", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=100_000, help="for update and plain")
    parser.add_argument("--models", nargs="+", default=list(datasets.MODELS), help="for shaped")
    parser.add_argument("--before", type=Path)
    options = parser.parse_args()
    if set(options.parts) - set(parts) or ("plain" in options.parts and not options.before):
        parser.error(f"the parts are {', '.join(parts)}, and plain needs --before")
    for name in options.parts or parts:
        if name == "plain" and not options.before:
            print("A plain query's speed is not compared: that needs --before.")
        else:
            parts[name](options)
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
