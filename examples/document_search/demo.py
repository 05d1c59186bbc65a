"""Run `library.py` for two tenants against a real server, and move one to another model while requests go on.

    python examples/document_search/demo.py [OLD_MODEL NEW_MODEL]

The models are those of sentence-transformers, such as all-MiniLM-L6-v2 and all-mpnet-base-v2. Without them it uses two
toy models, which hash pieces of words and need no download.
"""

import json
import re
import secrets
import signal
import subprocess
import sys
import tempfile
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
from library import Document, Library

import annsvc

HANDBOOK = [
    Document(
        "printer",
        "Printer faults",
        "Error E1234 means that the paper has jammed.\n\nOpen the tray and pull the sheet out.",
        "Ada Northwood",
        "2024-05-01T09:30:00.000Z",
        ["office", "faults"],
    ),
    Document(
        "network",
        "Network faults",
        "Dropped connections usually come from the router.\n\nRestart it, and report any error that it shows.",
        "Ben Southwood",
        "2024-05-01T11:00:00+02:00",  # Half an hour before the first.
        ["faults"],
    ),
    Document(
        "leave", "Taking leave", "Ask for holidays a month ahead.", "Cy Field", "2024-06-01T08:00:00Z", ["office"]
    ),
]


def hashed(texts, dim, length):
    vectors = np.full((len(texts), dim), 1e-3, np.float32)
    for vector, text in zip(vectors, texts, strict=True):
        for start in range(len(text)):
            vector[zlib.crc32(text[start : start + length].lower().encode()) % dim] += 1
    return vectors


def load_models(names):
    if not names:
        return {"triples": partial(hashed, dim=64, length=3), "quadruples": partial(hashed, dim=128, length=4)}
    from sentence_transformers import SentenceTransformer

    return {re.sub(r"[^\w.-]", "-", Path(name).name): SentenceTransformer(name).encode for name in names}


def write_keys(file, keys):
    file.write_text("".join(f"{key} {tenant}.*\n" for tenant, key in keys.items()))


@contextmanager
def serving(folder, key_file):
    """Gives the server's process and its address."""
    command = [sys.executable, "-m", "annsvc", "serve", "--data", folder / "data", "--listen", "127.0.0.1:0"]
    with open(log := folder / "log", "w") as output:
        server = subprocess.Popen([*command, "--api-key-file", key_file], stdout=output, stderr=output)
    try:
        while not (started := re.search(r'^\{.*"message": ?"serving".*\}$', log.read_text(), re.MULTILINE)):
            if server.poll() is not None:
                sys.exit(log.read_text())
            time.sleep(0.05)  # The first start compiles for a while.
        yield server, json.loads(started[0])["address"]
    finally:
        server.terminate()
        server.wait()


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("Gave up waiting.")
        time.sleep(0.05)


def is_refused(call):
    try:
        call()
    except annsvc.Error as error:
        return type(error).__name__
    return False


def titles(rows):
    return [row["title"] for row in rows]


def tour(library):
    for document in HANDBOOK:
        library.put(document)
    print("An error number:", titles(library.search("what does E1234 mean?", k=1)))
    print("Another form of a word:", titles(library.search("connecting", k=1)))
    print("Tags:", library.tags())
    print("Tags of paragraphs about errors:", library.tags("errors"))
    print("By a part of a name:", titles(library.newest(author="wood")[0]))
    print("Since an instant:", titles(library.newest(since="2024-05-01T10:30:00+01:00")[0]))
    page, cursor = library.newest(limit=2)
    print("Newest first:", titles(page), "and then", titles(library.newest(cursor, limit=2)[0]))

    notice = Document("notice", "Lift repairs", "The lift is out of order.", "Cy Field", "2024-06-02T08:00:00Z")
    for hours in (1, -1):
        notice.until = (datetime.now(UTC) + timedelta(hours=hours)).isoformat()
        library.put(notice)
        print(f"A notice that expires in {hours} h:", repr(library.read("notice")))


def move_under_load(library, model):
    """Two writers keep replacing and removing their own notes, and a reader keeps asking. Any failure is raised."""
    bodies, requests, stop = {}, [], threading.Event()

    def write(name, version):
        if version % 7 == 6:
            library.remove(name)
            bodies[name] = ""
        else:
            body = "\n\n".join([f"Version {version} of {name}."] * (1 + version % 3))
            library.put(Document(name, name, body, "A writer", "2024-01-01T00:00:00Z"))
            bodies[name] = body

    def read(number):
        if len(set(library.read(f"a{number % 20}").split("\n\n"))) > 1:
            raise RuntimeError("a read saw two versions of a document")
        if titles(library.search("E1234", k=1)) != ["Printer faults"]:
            raise RuntimeError("a search missed its document")

    def repeat(request):
        for number in count():
            if stop.is_set():
                return
            request(number)
            requests.append(number)

    def let_requests_run():
        goal = len(requests) + 40
        wait_until(lambda: len(requests) >= goal or any(client.done() for client in clients))

    for number in range(20):
        write(f"a{number}", 0), write(f"b{number}", 0)
    with ThreadPoolExecutor(3) as pool:
        work = read, lambda n: write(f"a{n % 20}", n), lambda n: write(f"b{n % 20}", n)
        clients = [pool.submit(repeat, request) for request in work]
        try:
            let_requests_run()
            before = len(requests)
            library.move_to(model)
            during = len(requests) - before
            let_requests_run()
        finally:
            stop.set()
    for client in clients:
        client.result()
    library.drop_unused()
    print(f"Moved to {library.model}. All {len(requests)} requests succeeded, {during} of them during the move.")
    print("Lost writes:", [name for name, body in bodies.items() if library.read(name) != body])


def main():
    models = load_models(sys.argv[1:])
    if len(models) != 2:
        sys.exit(__doc__)
    keys = {tenant: secrets.token_hex(16) for tenant in ("acme", "globex")}
    with tempfile.TemporaryDirectory() as folder:
        write_keys(key_file := Path(folder, "keys"), keys)
        with (
            serving(Path(folder), key_file) as (server, address),
            annsvc.connect(address, api_key=keys["acme"]) as acme,
            annsvc.connect(address, api_key=keys["globex"]) as globex,
        ):
            library, other = Library(acme, "acme", models), Library(globex, "globex", models)
            tour(library)
            print("The other tenant finds:", other.search("E1234"), "in", globex.list_collections())
            print("Its key on acme's collection:", is_refused(lambda: globex.collection("acme.live").count()))

            move_under_load(library, list(models)[1])
            print("Collections left:", acme.list_collections())

            write_keys(key_file, {"acme": keys["acme"]})
            server.send_signal(signal.SIGHUP)
            wait_until(lambda: is_refused(other.tags))
            print("A revoked key:", is_refused(other.tags))
            print("The key that stays:", titles(library.search("holiday", k=1)))


if __name__ == "__main__":
    main()
