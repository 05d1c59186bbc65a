"""Single queries over HTTP beside empty requests, and what an open console costs gRPC queries. All on loopback.

python -m loadtest.server.http_load [--data wordnet] [--rows N] [--seconds S] [--rounds N] [--only callers console]

It needs `h2load`, from Debian's nghttp2-client, and Chromium. Both share the machine's cores with the server.
h2load repeats one request, so each round has one query.
"""

import argparse
import json
import re
import statistics
import subprocess
import sys
import tempfile

import numpy as np
import psutil

import annsvc
from loadtest.server import grpc_load
from loadtest.server.grpc_load import COLLECTION, K
from loadtest.support import datasets, measure
from tests.support.browser import chromium
from tests.support.http_client import http_server

CALLERS = 32


def h2load(url: str, body: dict | None, calls: int, pid: int) -> tuple[float, float]:
    """Answers a second, and the server's CPU seconds for one."""
    with tempfile.NamedTemporaryFile("w") as file:
        json.dump(body, file, separators=(",", ":"))
        file.flush()
        post = ["-d", file.name, "-H", "content-type: application/json"] if body else []
        command = ["h2load", "--h1", "-n", str(calls), "-c", str(CALLERS), *post, url]
        before = sum(psutil.Process(pid).cpu_times()[:2])
        report = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    if f"status codes: {calls} 2xx" not in report:
        raise RuntimeError(f"some requests failed:\n{report}")
    cpu = sum(psutil.Process(pid).cpu_times()[:2]) - before
    return float(re.findall(r"([\d.]+) req/s", report)[0]), cpu / calls


def callers(url: str, pid: int, queries: np.ndarray, seconds: float, rounds: int) -> None:
    """Vectors have the 17 digits that Python and JavaScript write for a float32."""
    figures: dict[str, list[tuple[float, float]]] = {"empty requests": [], "single queries": []}
    for vector in queries[: rounds + 1]:
        query = f"/v1/collections/{COLLECTION}/query", {"vector": vector.tolist(), "k": K}
        for runs, (path, body) in zip(figures.values(), [("/health", None), query], strict=True):
            calls = max(CALLERS, round(seconds * runs[0][0])) if runs else 2000  # The first round only warms up.
            runs.append(h2load(url + path, body, calls, pid))
    rates = {}
    for name, runs in figures.items():
        rates[name], cpu = np.median(runs[1:], axis=0)
        print(f"  {name}: {rates[name]:,.0f} a second, with {cpu * 1e6:.0f} µs of the server's CPU each")
    measure.check("single queries over empty requests", rates["single queries"] / rates["empty requests"], "≥", 0.4)


def console(url: str, address: str, queries: np.ndarray, seconds: float, rounds: int) -> None:
    """The collection's overview, which is the page that polls most and draws live recall, open and closed in turns."""
    rates: dict[str, list[float]] = {"closed": [], "open": []}
    with chromium() as browser:
        page = browser.new_page()
        for turn in range(rounds):
            for state in sorted(rates, reverse=turn % 2 == 1):
                page.goto(f"{url}/#/{COLLECTION}" if state == "open" else "about:blank", wait_until="networkidle")
                page.wait_for_timeout(2000)  # Loading a page is not what is measured.
                assert page.locator(".tiles").count() == (state == "open")
                rates[state].append(grpc_load.generate(address, queries, seconds=seconds).queries_per_second)
    for state, each in rates.items():
        print(f"  gRPC queries a second with the console {state}: {', '.join(f'{rate:,.0f}' for rate in each)}")
    kept = statistics.median(np.divide(rates["open"], rates["closed"]))
    measure.check("gRPC queries with the console open, over closed", kept, "≥", 0.95)


def unmonitored(url: str, items: annsvc.Collection, visits: int) -> None:
    """It comes first, while the collection has seen no other query."""
    with chromium() as browser:
        page = browser.new_page()
        for row in range(visits):
            page.goto(f"{url}/#/{COLLECTION}/rows/{row}")
            page.get_by_label("Exact hits").get_by_role("link", name=str(row), exact=True).wait_for()
    measure.wait_until_idle(items)
    measure.check(f"live queries after {visits} searches from the console", items.info().live_queries, "≤", 0)


def main() -> int:
    parts = ("callers", "console")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="wordnet", help="a data set's name, or an ann-benchmarks file")
    parser.add_argument("--rows", type=int, help="use only so many rows")
    parser.add_argument("--seconds", type=float, default=3, help="the length of a round; the console's is twice that")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    data = datasets.load(options.data)
    rows = data.rows[: options.rows]
    with tempfile.TemporaryDirectory() as folder, http_server(folder) as server, annsvc.connect(server.address) as db:
        grpc_load.fill(server.address, rows, data.metric, queries=data.queries[-1000:])  # In place of traffic.
        print(f"{data.name}, {len(rows):,} rows of {rows.shape[1]} dimensions, tuned to recall 0.95 at k = {K}")
        if "console" in options.only:
            unmonitored(server.url, db.collection(COLLECTION), 10 * options.rounds)
        if "callers" in options.only:
            callers(server.url, server.process.pid, data.queries, options.seconds, options.rounds)
        if "console" in options.only:
            console(server.url, server.address, data.queries, 2 * options.seconds, options.rounds)
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
