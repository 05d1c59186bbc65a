"""`annsvc fit` and `annsvc transform`: reduce a file, with no collection or server."""

import csv
import dataclasses
import io
import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from annsvc import offline, reduce
from annsvc.cli import arguments, output
from annsvc.cli.files import read_options
from annsvc.errors import InvalidArgument
from annsvc.formats import ReadOptions, Table, read_table
from annsvc.offline import methods, plot, quality
from annsvc.reduce import fitter
from annsvc.reduce.options import check_seed
from annsvc.storage.files import replacing
from annsvc.types import METRICS, SERVED_METHODS, Metric

_SUFFIXES = (".npy", ".npz", ".csv")
_files_argument = click.argument("files", metavar="FILE...", nargs=-1, required=True)
_out_option = click.option(
    "-o", "--out", type=arguments.FILE, help="The embedding: .npy, or .npz or .csv to keep the ids."
)
_overwrite_option = click.option("--overwrite", is_flag=True, help="Replace output files that exist.")


@click.command()
@_files_argument
@click.option(
    "--method",
    type=click.Choice([*SERVED_METHODS, *offline.METHODS]),
    default="pca",
    metavar="NAME",
    help=f"Served: {', '.join(SERVED_METHODS)}. Offline: {', '.join(offline.METHODS)}. The default is pca.",
)
@click.option("--dim", type=int, help="The reduced dimension.")
@click.option(
    "--metric",
    type=click.Choice(METRICS),
    help="That of the rows. The model then carries what it needs, and recall is measured under it.",
)
@arguments.epsilon_option
@arguments.method_options
@arguments.seed_option
@_out_option
@click.option("--model", "model_path", type=arguments.FILE, help="Where to write the model.")
@click.option(
    "--plot", "picture", type=arguments.FILE, help="Draw the first two coordinates to this .png, .svg or .pdf."
)
@click.option("--color", metavar="COLUMN", help="Colour the plot by this metadata column.")
@click.option("-k", "--k", type=click.IntRange(1, 1000), default=10, show_default=True, help="Neighbours, for recall.")
@_overwrite_option
@read_options
@output.json_option
def fit(
    files: tuple[str, ...],
    method: str,
    dim: int | None,
    metric: Metric | None,
    epsilon: float | None,
    options: dict[str, Any],
    seed: int,
    out: Path | None,
    model_path: Path | None,
    picture: Path | None,
    color: str | None,
    k: int,
    overwrite: bool,
    read: ReadOptions,
    as_json: bool,
) -> None:
    """Fit a reduction method to the rows of FILE, and tell how much of their geometry it keeps.

    The embedding and the model go to NAME-METHOD-DIM.npy and .model in the current folder, unless told otherwise.
    """
    served = method in SERVED_METHODS
    options = (fitter if served else methods).check_options(method, {**_epsilon(epsilon), **options})
    check_seed(seed)
    if not served:
        methods.check_metric(method, options, metric)
    if dim is None and "epsilon" not in options:
        raise click.UsageError("give --dim" + (" or --epsilon" if method.startswith("jl") else ""))
    if color and not picture:
        raise click.UsageError("--color needs --plot")
    out = out or Path(f"{_stem(files[0])}-{method}{f'-{dim}' if dim else ''}.npy")
    model_path = model_path or out.with_suffix(".model")
    _check_suffix("--out", out, _SUFFIXES)
    if picture:
        _check_suffix("--plot", picture, plot.SUFFIXES)
        plot.require_matplotlib()
    _check_outputs([out, model_path, *filter(None, [picture])], files, overwrite)

    table = _read(files, read)
    X, colours = table.vectors, _column(table, color) if color else []
    if len(X) < 2:
        raise InvalidArgument("fitting needs at least two rows, but there is one")
    with output.working("fitting") as stage:
        start = time.perf_counter()
        model: reduce.Projection | offline.Model
        if served:
            model = reduce.fit(method, X, dim, seed=seed, metric=metric, **options)
            embedding = model.transform(X)
        else:
            embedding, model = offline.fit(method, X, dim or 0, seed=seed, metric=metric, **options)
        seconds = time.perf_counter() - start
        _write_embedding(out, table.ids, embedding)
        model.save(model_path)
        stage.report("measuring", 0)
        kept = quality.measure(X, embedding, k, seed, _given(options), metric)
    if picture:
        plot.scatter(embedding, picture, f"{method} of {Path(files[0]).name}", color or "", colours)

    written = {"embedding": str(out), "model": str(model_path), **({"plot": str(picture)} if picture else {})}
    if as_json:
        shape = {"method": method, "rows": len(X), "input_dim": model.input_dim, "dim": model.dim, "seconds": seconds}
        metrics = {"metric": metric, "search_metric": getattr(model, "metric", None)}
        output.print_json({**shape, **metrics, **dataclasses.asdict(kept), "details": _details(model), **written})
    else:
        summary = (
            f"{method} on {len(X):,} rows, from {model.input_dim:,} to {model.dim:,} dimensions, in {seconds:.1f} s"
        )
        output.print_facts([("fitted", summary), *_facts(model, kept), *_search_with(model), *written.items()])
        if metric is None and _given(options) == "vectors":
            output.remark("This recall is under L2. If you search by cosine or inner product, give --metric.")
    if method in offline.LAYOUT_METHODS:
        output.remark(f"{method} cannot map unseen points, so `annsvc transform` will refuse this model")


@click.command()
@click.argument("model_path", metavar="MODEL", type=arguments.FILE)
@_files_argument
@_out_option
@_overwrite_option
@read_options
@output.json_option
def transform(
    model_path: Path, files: tuple[str, ...], out: Path | None, overwrite: bool, read: ReadOptions, as_json: bool
) -> None:
    """Apply a MODEL that `annsvc fit` wrote to the rows of FILE.

    The embedding goes to NAME-METHOD-DIM.npy in the current folder, unless told otherwise.
    """
    model = offline.load(model_path)
    out = out or Path(f"{_stem(files[0])}-{model.method}-{model.dim}.npy")
    _check_suffix("--out", out, _SUFFIXES)
    _check_outputs([out], [model_path, *files], overwrite)
    table = _read(files, read)
    with output.working("transforming"):
        _write_embedding(out, table.ids, model.transform(table.vectors))
    if as_json:
        output.print_json({"method": model.method, "rows": len(table.ids), "dim": model.dim, "embedding": str(out)})
    else:
        summary = f"{len(table.ids):,} rows by {model.method}, to {model.dim:,} dimensions"
        output.print_facts([("transformed", summary), *_search_with(model), ("embedding", out)])


def _epsilon(epsilon: float | None) -> dict[str, float]:
    return {} if epsilon is None else {"epsilon": epsilon}


def _given(options: dict[str, Any]) -> quality.Given:
    if options.get("precomputed"):
        return "distances"
    return "kernel" if options.get("kernel") == "precomputed" else "vectors"


def _details(model: reduce.Projection | offline.Model) -> dict[str, Any]:
    if not isinstance(model, reduce.Projection):
        return {}
    share = model.explained_variance
    return {**({} if share is None else {"explained_variance": share}), **model.details}


def _facts(model: reduce.Projection | offline.Model, kept: quality.Quality) -> Iterator[tuple[str, str]]:
    for name, value in _details(model).items():
        yield name.replace("_", " "), f"{value:.4g}" if isinstance(value, float) else str(value)
    yield "Stress", f"{kept.stress:.4f} on {kept.pairs:,} pairs"
    yield "M1", f"{kept.m1:.3g}"
    under = f" under {model.input_metric}" if isinstance(model, reduce.Projection) and model.input_metric else ""
    yield f"recall@{kept.k}", f"{kept.recall:.3f}{under} on {kept.queries:,} rows, before any rerank"


def _search_with(model: reduce.Projection | offline.Model) -> Iterator[tuple[str, str]]:
    if isinstance(model, reduce.Projection) and model.metric:
        yield "search with", f"{model.metric}, after transforming rows and queries alike"


def _stem(file: str) -> str:
    return "stdin" if file == "-" else Path(Path(file).absolute().name.removesuffix(".gz")).stem


def _check_suffix(option: str, path: Path, suffixes: Sequence[str]) -> None:
    if path.suffix.lower() not in suffixes:
        raise click.UsageError(f"{option} must end in one of {', '.join(suffixes)}")


def _check_outputs(paths: Sequence[Path], inputs: Sequence[str | Path], overwrite: bool) -> None:
    taken = {Path(each).resolve() for each in inputs}
    for path in paths:
        if path.resolve() in taken:
            raise InvalidArgument(f"{path} is also an input or another output; choose another name")
        arguments.check_output(path, overwrite)
        taken.add(path.resolve())


def _read(files: Sequence[str], read: ReadOptions) -> Table:
    table = read_table(files, read)
    for note in table.notes:
        output.remark(note)
    return table


def _column(table: Table, name: str) -> list[Any]:
    names = sorted({field for row in table.metadata or () for field in row})
    if name not in names:
        offer = f"its columns are {', '.join(names):.300}" if names else "it has no metadata"
        raise InvalidArgument(f"--color: the file has no column {json.dumps(name)}; {offer}")
    return [row.get(name) for row in table.metadata or ()]


def _write_embedding(path: Path, ids: np.ndarray, embedding: np.ndarray) -> None:
    with replacing(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, embedding)
        elif path.suffix.lower() == ".npz":
            np.savez(file, ids=ids.astype(str) if ids.dtype == object else ids, vectors=embedding)
        else:
            text = io.TextIOWrapper(file, "utf-8", newline="")
            writer = csv.writer(text)
            writer.writerow(["id", *(f"x{column}" for column in range(embedding.shape[1]))])
            writer.writerows([row_id, *row] for row_id, row in zip(ids.tolist(), embedding, strict=True))
            text.detach()  # Flushes, and leaves the file open for its sync.
