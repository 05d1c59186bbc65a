"""The benchmark data sets, built once and cached outside the checkout.

python -m loadtest.support.datasets fashion wordnet generated manual-wordllama-600 manual-minilm-300 linux
"""

import gzip
import os
import re
import sys
import tarfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import islice
from pathlib import Path
from types import ModuleType

import numpy as np

CACHE = Path(os.environ.get("ANNSVC_BENCH_CACHE", Path.home() / ".cache" / "annsvc-bench"))
FASHION = Path("/usr/share/datasets/fashion-mnist")
WORDNET = Path("/usr/share/wordnet")
MANUAL = Path("/usr/share/doc/python3.11/html/_sources")
LINUX = Path("/usr/src/linux-source-6.1.tar.xz")
QUERIES = 2000
_CHUNK = 600
_TITLE = re.compile(r"^(\S.{14,90})\n[=\-~^*\"#+]{4,}$", re.MULTILINE)
_PROMPT = re.compile(r'^\s*(?:bool|tristate)\s+"([^"\n]{15,90})"', re.MULTILINE)


@dataclass(frozen=True)
class Dataset:
    name: str
    rows: np.ndarray
    queries: np.ndarray
    metric: str = "l2"

    def truth(self, k: int) -> np.ndarray:
        """The k nearest rows of each query, by FAISS's brute force."""
        import faiss

        def search() -> np.ndarray:
            rows, queries = self.rows, self.queries
            if self.metric == "cosine":
                rows, queries = unit(rows), unit(queries)
            metric = faiss.METRIC_L2 if self.metric == "l2" else faiss.METRIC_INNER_PRODUCT
            return faiss.knn(queries, rows, k, metric)[1]

        shape = f"{len(self.rows)}x{len(self.queries)}"
        return cached(f"{self.name}-{shape}-{self.metric}-truth{k}", search)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def recall(found: np.ndarray, truth: np.ndarray) -> float:
    """The share of the true neighbours that were found."""
    return float((found[:, :, None] == truth[:, None, :]).any(axis=1).mean())


def cached(name: str, build: Callable[[], np.ndarray]) -> np.ndarray:
    path = CACHE / f"{name}.npy"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".partial.npy")
        np.save(unfinished, build())
        unfinished.rename(path)
    return np.load(path, mmap_mode="r")


def _debian_file(path: Path, package: str) -> Path:
    if not path.exists():
        sys.exit(f"{path} is missing: apt-get install {package}")
    return path


def _fashion_bytes(name: str, header: int) -> np.ndarray:
    raw = _debian_file(FASHION / name, "dataset-fashion-mnist").read_bytes()
    return np.frombuffer(gzip.decompress(raw), np.uint8, offset=header)


def fashion(queries: int = QUERIES) -> Dataset:
    """Fashion-MNIST: the 60,000 training images, and the first test images as queries."""
    rows, tests = (
        _fashion_bytes(f"{part}-images-idx3-ubyte.gz", 16).reshape(-1, 784).astype(np.float32)
        for part in ("train", "t10k")
    )
    return Dataset("fashion", rows, tests[:queries])


def fashion_labels(part: str = "train") -> np.ndarray:
    """The class of each image of `train` or `t10k`."""
    return _fashion_bytes(f"{part}-labels-idx1-ubyte.gz", 8)


def _embedder(module: str) -> ModuleType:
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
    try:
        return import_module(module)
    except ModuleNotFoundError:
        sys.exit(f'embedding text needs {module}: pip install ".[bench-data]"')


def _minilm(texts: list[str]) -> np.ndarray:
    """The model is downloaded from its authors' page on Hugging Face."""
    library = _embedder("sentence_transformers")
    model = library.SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu")
    return model.encode(texts, batch_size=128, normalize_embeddings=True).astype(np.float32)


def _wordllama(texts: list[str]) -> np.ndarray:
    library = _embedder("wordllama")
    model = library.WordLlama.load(cache_dir=Path(library.__file__).parent, disable_download=True)
    return model.embed(texts, norm=True).astype(np.float32)


MODELS = {"wordllama": _wordllama, "minilm": _minilm}


def _embed_wordnet() -> np.ndarray:
    texts = []
    for part in ("noun", "verb", "adj", "adv"):
        for line in _debian_file(WORDNET / f"data.{part}", "wordnet-base").read_text().splitlines():
            if not line.startswith(" "):  # Indented lines are the licence.
                fields, gloss = line.split("|", 1)
                word, definition = fields.split()[4], gloss.split('; "')[0]
                texts.append(f"{word.replace('_', ' ')}: {definition.strip()}")
    return np.random.default_rng(0).permutation(_minilm(texts))


def wordnet() -> Dataset:
    """WordNet's 117,659 definitions embedded by all-MiniLM-L6-v2, with 2,000 held out as queries."""
    vectors = np.array(cached("wordnet-minilm", _embed_wordnet))
    return Dataset("wordnet", vectors[QUERIES:], vectors[:QUERIES])


def _manual_pages() -> list[str]:
    return [path.read_text() for path in sorted(_debian_file(MANUAL, "python3.11-doc").rglob("*.rst.txt"))]


def manual_chunks(every: int = _CHUNK) -> tuple[list[int], list[str]]:
    """The number of each chunk's page, and its text."""
    pages = [" ".join(page.split()) for page in _manual_pages()]
    starts = [(number, start) for number, page in enumerate(pages) for start in range(0, len(page), every)]
    return [number for number, _ in starts], [pages[number][start : start + _CHUNK] for number, start in starts]


def manual_titles() -> list[str]:
    titles = sorted({title.strip() for page in _manual_pages() for title in _TITLE.findall(page)})
    return [titles[at] for at in np.random.default_rng(0).permutation(len(titles))]


def manual(model: str = "wordllama", every: int = _CHUNK) -> Dataset:
    """The Python manual in chunks of 600 characters, one starting `every` so many. Its section titles are the queries.

    Unlike those of the other sets, these queries are not drawn as the rows are. Every 200 gives what three versions
    of the manual would, chunked at shifted offsets.
    """
    rows = cached(f"manual-{model}-{every}", lambda: MODELS[model](manual_chunks(every)[1]))
    titles = cached(f"manual-{model}-titles", lambda: MODELS[model](manual_titles()))
    return Dataset(f"manual-{model}-{every}", np.array(rows), np.array(titles), "cosine")


MANUALS = {f"manual-{model}-{every}": partial(manual, model, every) for model in MODELS for every in (600, 300)}


def _linux_files(wanted: Callable[[str], bool]) -> Iterator[str]:
    with tarfile.open(_debian_file(LINUX, "linux-source-6.1"), "r|xz") as archive:
        for member in archive:
            if member.isfile() and wanted(Path(member.name).name):
                yield archive.extractfile(member).read().decode(errors="replace")


def _embed_linux_chunks() -> np.ndarray:
    texts = (" ".join(text.split()) for text in _linux_files(lambda name: name.endswith(".c")))
    chunks = (text[start : start + _CHUNK] for text in texts for start in range(0, len(text), _CHUNK))
    return np.vstack([_wordllama(some) for some in iter(lambda: list(islice(chunks, 100_000)), [])])


def _embed_linux_prompts() -> np.ndarray:
    texts = _linux_files(lambda name: name.startswith("Kconfig"))
    prompts = sorted({prompt for text in texts for prompt in _PROMPT.findall(text)})
    return _wordllama([prompts[at] for at in np.random.default_rng(0).permutation(len(prompts))])


def linux() -> Dataset:
    """Linux 6.1's C files in chunks of 600 characters, embedded by WordLlama: nearly a million rows.

    The queries are the prompts of its configuration options, such as "Support for paging of anonymous memory".
    """
    rows, prompts = cached("linux-wordllama", _embed_linux_chunks), cached("linux-prompts", _embed_linux_prompts)
    return Dataset("linux", rows, np.array(prompts[:4000]), "cosine")


def generate(count: int, dim: int, clusters: int = 1000) -> np.ndarray:
    rng = np.random.default_rng(0)
    spread = np.arange(1, dim + 1, dtype=np.float32) ** -0.75
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0].astype(np.float32) * spread[:, None]
    centres = rng.standard_normal((clusters, dim), np.float32)
    vectors = np.empty((count, dim), np.float32)
    for start in range(0, count, 50_000):
        block = vectors[start : start + 50_000]
        noise = rng.standard_normal(block.shape, np.float32)
        block[:] = (centres[rng.integers(clusters, size=len(block))] + noise) @ axes
    return vectors


def generated(count: int = 1_000_000) -> Dataset:
    """Generated, not real: 1,000 Gaussian clusters in 768 dimensions whose variances fall as i^-1.5."""
    vectors = cached("generated-768", lambda: generate(1_000_000 + QUERIES, 768))
    return Dataset("generated", vectors[QUERIES : QUERIES + count], np.array(vectors[:QUERIES]))


def load(name: str) -> Dataset:
    """A data set by name, or an ann-benchmarks HDF5 file by path."""
    named: dict[str, Callable[[], Dataset]] = {"fashion": fashion, "wordnet": wordnet, "generated": generated}
    named |= {"linux": linux, **MANUALS}
    if name in named:
        return named[name]()
    import h5py

    with h5py.File(name) as file:
        metric = {"euclidean": "l2", "angular": "cosine", "dot": "ip"}[file.attrs["distance"]]
        rows, queries = file["train"][:], file["test"][:QUERIES]
    return Dataset(Path(name).stem, rows.astype(np.float32), queries.astype(np.float32), metric)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        data = load(argument)
        data.truth(10)
        print(f"{data.name}: {data.rows.shape[0]:,} x {data.rows.shape[1]}")
