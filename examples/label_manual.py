"""Embed the Python manual as a labelled data set: each section's title is a query, and its own chunks answer it.

    apt-get install python3.11-doc
    pip install wordllama "tokenizers<1"
    python examples/label_manual.py [FOLDER_OF_RST_TXT_FILES]

It writes chunks.npy, titles.npy and qrels.tsv in the current folder. The ids in qrels.tsv are row numbers.
WordLlama's package holds its model, so nothing is downloaded.
"""

import re
import sys
from pathlib import Path

import numpy as np
import wordllama

SOURCES = Path(sys.argv[1] if len(sys.argv) > 1 else "/usr/share/doc/python3.11/html/_sources")
CHUNK = 600  # Characters.
SHORTEST_TITLE = 15  # "Examples" or "Notes" is no question.
HEADING = re.compile(r"^(\S.*)\n[-=~^*]{4,}$", re.MULTILINE)


def read_manual():
    """The chunks, and the numbers of each title's own. A chunk leaves out its title, which would give it away."""
    chunks, answers = [], {}
    for path in sorted(SOURCES.rglob("*.rst.txt")):
        parts = ["", *HEADING.split(path.read_text(encoding="utf-8"))]
        for title, body in zip(parts[::2], parts[1::2], strict=True):
            text, first = " ".join(body.split()), len(chunks)
            chunks += [text[start : start + CHUNK] for start in range(0, len(text), CHUNK)]
            if text and len(title) >= SHORTEST_TITLE:
                answers.setdefault(title.strip(), []).extend(range(first, len(chunks)))
    return chunks, answers


def main():
    chunks, answers = read_manual()
    if not chunks:
        sys.exit(f"There are no *.rst.txt files under {SOURCES}: install python3.11-doc, or name another folder.")
    model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
    np.save("chunks.npy", model.embed(chunks))
    np.save("titles.npy", model.embed(list(answers)))
    labels = [f"{query}\t{chunk}\t1\n" for query, own in enumerate(answers.values()) for chunk in own]
    Path("qrels.tsv").write_text("query-id\tcorpus-id\tscore\n" + "".join(labels), encoding="utf-8")
    print(f"{len(chunks):,} chunks, {len(answers):,} titles and {len(labels):,} labels")


if __name__ == "__main__":
    main()
