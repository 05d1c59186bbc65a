"""Index the Python manual, search it by meaning and by keyword, and see what recall real queries get.

    apt-get install python3.11-doc
    pip install wordllama "tokenizers<1"
    python examples/search_manual.py [FOLDER_OF_RST_TXT_FILES]

WordLlama's package holds its model, so nothing is downloaded.
"""

import logging
import re
import sys
import tempfile
import time
from pathlib import Path

import wordllama

import annsvc

SOURCES = Path(sys.argv[1] if len(sys.argv) > 1 else "/usr/share/doc/python3.11/html/_sources")
CHUNK = 600  # Characters.

logging.getLogger().setLevel(logging.WARNING)  # WordLlama has turned on every library's messages.
model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)


def read_manual():
    chunks, titles = [], set()
    for path in sorted(SOURCES.rglob("*.rst.txt")):
        page, source = path.relative_to(SOURCES), path.read_text(encoding="utf-8")
        titles.update(re.findall(r"^(\S.{14,90})\n[-=~^*]{4,}$", source, re.MULTILINE))
        text, where = " ".join(source.split()), {"part": page.parts[0], "page": str(page).removesuffix(".rst.txt")}
        chunks += [{"source": where, "body": text[start : start + CHUNK]} for start in range(0, len(text), CHUNK)]
    return chunks, sorted(titles)


def show(heading, hits):
    print(f"\n{heading}")
    for fields in hits.metadata:
        print(f"  {fields['source']['page']:28} {fields['body'][:80]}")


def main():
    chunks, titles = read_manual()
    if not chunks:
        sys.exit(f"There are no *.rst.txt files under {SOURCES}: install python3.11-doc, or name another folder.")
    vectors = model.embed([chunk["body"] for chunk in chunks])

    with tempfile.TemporaryDirectory() as folder, annsvc.open(folder) as db:
        manual = db.create_collection("manual", dim=vectors.shape[1], metric="cosine")
        manual.configure(text_field="body")
        manual.bulk_upsert([(range(len(chunks)), vectors, chunks)])
        print(f"{manual.count():,} chunks. {manual.reindex().summary}")

        options = {"k": 3, "where": {"source.part": "library"}, "group_by": "source.page", "include_metadata": True}
        question, code = "run a function in several processes at once", "EADDRINUSE"
        show(f"By meaning, one hit a page: {question}", manual.query(model.embed(question)[0], **options))
        show(f"By meaning: {code}", manual.query(model.embed(code)[0], **options))
        show(f"By keyword: {code}", manual.query(text=code, **options))
        question = f"socket fails with {code}"
        show(f"By both: {question}", manual.query(model.embed(question)[0], text=question, **options))

        # The collection checks a sample of its queries against exact search, in the background.
        questions, deadline = model.embed(titles), time.monotonic() + 60
        while (info := manual.info()).live_queries < 100 and time.monotonic() < deadline:
            for vector in questions:
                manual.query(vector)
            time.sleep(0.5)
        if info.live_recall is None:
            print("\nNo query has been checked yet.")
        else:
            print(
                f"\nLive recall, with section titles as queries: {info.live_recall:.3f} on {info.live_queries} of them"
            )


if __name__ == "__main__":
    main()
