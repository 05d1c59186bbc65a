"""`annsvc audit` and `annsvc sweep`: measure an index, or compare projections."""

import dataclasses
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from annsvc.api import Collection
from annsvc.cli import arguments, output
from annsvc.cli.database import Location, location_options
from annsvc.cli.files import read_options
from annsvc.cli.selecting import json_object
from annsvc.errors import Error, NotFound
from annsvc.formats import ReadOptions, read_queries
from annsvc.report import page, plots, sheets, wording
from annsvc.storage.files import replacing, typed_errors
from annsvc.types import METRICS, SERVED_METHODS, AuditReport, Metric, SweepTable

_FIT_ROWS = 2000
_SMALL_SWEEP_QUERIES = 500


def _page_path(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
    if path is not None:
        if path.suffix.lower() not in (".html", ".htm"):  # The page replaces what is there, so never a data file.
            raise click.BadParameter("the name must end in .html")
        arguments.check_output(path, overwrite=True)
        plots.require_matplotlib()
    return path


def _words(_context: click.Context, _option: click.Parameter, given: Sequence[str]) -> list[str] | None:
    return re.findall(r"[^,\s]+", ",".join(given)) if given else None


def _integers(context: click.Context, option: click.Parameter, given: Sequence[str]) -> list[int] | None:
    words = _words(context, option, given)
    try:
        return None if words is None else [int(word) for word in words]
    except ValueError:
        raise click.BadParameter(f"write integers with commas between them, not {','.join(given)!r}") from None


_html_option = click.option("--html", type=arguments.FILE, callback=_page_path, help="Also write a page with plots.")


@click.command()
@click.argument("name")
@location_options
@arguments.queries_option
@arguments.k_option
@click.option("--width", type=int, help="The search effort to audit.  [default: tuned]")
@click.option("--where", callback=json_object, metavar="JSON", help="Audit queries that have this filter.")
@click.option("--min-recall", type=float, callback=arguments.recall_level, help="Exit with 1 if recall is below this.")
@_html_option
@click.option("--no-sweep", is_flag=True, help="Leave other methods and dimensions out of the page, to save time.")
@arguments.seed_option
@read_options
@output.json_option
def audit(
    name: str,
    location: Location,
    queries: str | None,
    k: int,
    width: int | None,
    where: dict[str, Any] | None,
    min_recall: float | None,
    html: Path | None,
    no_sweep: bool,
    seed: int,
    read: ReadOptions,
    as_json: bool,
) -> None:
    """Measure the live index of the collection NAME against exact search, and say what to do."""
    given = None if queries is None else read_queries(queries, read)
    with location.open() as db:
        collection = db.collection(name)
        report = output.follow(collection.audit(k, given, width=width, where=where, seed=seed, wait=False))
        if as_json:
            output.print_json(report)
        else:
            _print_audit(report)
        if html:
            # A sweep takes no filter, so beside a filtered audit it would mislead.
            others = None if no_sweep or where else _small_sweep(collection, report, given, seed)
            index = collection.info().index
            _write_page(html, sheets.audit(report, index.target_recall if index else None, others))
    if min_recall is not None and report.recall < min_recall:
        output.remark(f"recall@{k} is {report.recall:.4f}, below --min-recall {min_recall:g}")
        sys.exit(1)


def _small_sweep(
    collection: Collection, report: AuditReport, queries: np.ndarray | None, seed: int
) -> SweepTable | None:
    """Four dimensions around the one in use."""
    methods = ["jl", "pca", "diffred", *({report.method} & set(SERVED_METHODS))]
    largest = min(report.dim, 256 if report.method == "none" else 2 * report.reduced_dim)
    dims = [max(1, largest >> halvings) for halvings in range(4)]
    some = None if queries is None else queries[:: -(-len(queries) // _SMALL_SWEEP_QUERIES)]
    try:
        return output.follow(collection.sweep(methods, dims, k=report.k, queries=some, seed=seed, wait=False))
    except Error as error:
        output.remark(f"the page goes without recall against dimension, as the sweep failed: {error}")
        return None


def _print_audit(report: AuditReport) -> None:
    output.print_facts([*wording.recall_facts(report), *wording.geometry_facts(report)])
    output.echo(f"\n{wording.distortion_caption(report)}")
    headers, [ratios] = wording.distortion_table(report.distortion)
    output.print_table([headers[0], ratios[0]], zip(headers[1:], ratios[1:], strict=True))
    if report.curve:
        output.echo("\nRecall against speed, on one thread.")
        output.print_table(*wording.curve_table(report), left=())
    output.echo(f"\n{report.advice}")


def _write_page(path: Path, sheet: sheets.Sheet) -> None:
    text = page.render(sheet)
    with typed_errors(f"write {path}"), replacing(path) as file:
        file.write(text.encode(errors="replace"))  # A file's name need not be valid Unicode.
    output.remark(f"wrote {path}")


@click.command()
@click.argument("subjects", metavar="NAME | FILE...", nargs=-1, required=True)
@location_options
@click.option("--methods", multiple=True, callback=_words, metavar="A,B,...", help="[default: jl,pca,diffred]")
@click.option("--dims", multiple=True, callback=_integers, metavar="N,N,...", help="[default: 8,16,32,64,128,256]")
@arguments.queries_option
@arguments.k_option
@click.option(
    "--target-recall",
    type=float,
    callback=arguments.recall_level,
    help=f"Point out the fewest dimensions for this recall.  [default: the index's, or {wording.DEFAULT_TARGET}]",
)
@_html_option
@arguments.seed_option
@click.option("--metric", type=click.Choice(METRICS), help="Of a file.  [default: its own, or l2]")
@click.option("--fit-rows", type=click.IntRange(2), help=f"The rows to fit offline methods on.  [default: {_FIT_ROWS}]")
@click.option(
    "--option",
    "options",
    multiple=True,
    callback=arguments.named_values,
    metavar="METHOD.NAME=VALUE",
    help="An option of an offline method; may repeat.",
)
@read_options
@output.json_option
def sweep(
    subjects: tuple[str, ...],
    location: Location,
    queries: str | None,
    target_recall: float | None,
    html: Path | None,
    metric: Metric | None,
    fit_rows: int | None,
    options: dict[str, Any],
    read: ReadOptions,
    as_json: bool,
    **settings: Any,
) -> None:
    """Compare methods × dimensions by recall, distortion, size and speed.

    With --data or --server it sweeps the collection NAME, and leaves its index alone. With neither it sweeps the rows
    in FILE, and offline methods such as isomap and umap can join.
    """
    if location.given:
        if len(subjects) > 1 or metric or fit_rows or options:
            raise click.UsageError("several names, --metric, --fit-rows and --option are for files, not a collection")
        for method in (each for each in settings["methods"] or () if each not in SERVED_METHODS):
            raise click.UsageError(
                f"a collection takes {', '.join(SERVED_METHODS)}, not {method!r}; "
                "offline methods join only a sweep of a file"
            )
        given, notes = None if queries is None else read_queries(queries, read), list[str]()
        with location.open() as db:
            collection = db.collection(subjects[0])
            table = output.follow(collection.sweep(queries=given, wait=False, **settings))
            index = collection.info().index
    else:
        for missing in (each for each in subjects if each != "-" and not Path(each).exists()):
            raise NotFound(f"there is no file or folder at {missing}; for a collection, give --data or --server")
        from annsvc.cli.file_sweep import OfflineFit, sweep_files  # It loads the kernels, which a client must not.

        fit_other = OfflineFit.checked(settings["methods"] or (), fit_rows or _FIT_ROWS, options)
        table, notes = sweep_files(subjects, read, metric, queries, fit_other, settings)
        index = None
    target = target_recall or (index.target_recall if index else wording.DEFAULT_TARGET)
    if as_json:
        verdict = {"target_recall": target, "cheapest": wording.cheapest(table, target), "notes": notes}
        output.print_json(dataclasses.asdict(table) | verdict)
    else:
        output.print_facts(
            [*wording.sweep_facts(table), *wording.sweep_key(table), *(("note", note) for note in notes)]
        )
        output.echo()
        output.print_table(*wording.sweep_table(table))
        output.echo(
            f"\n{wording.sweep_advice(table, target)} {wording.beside_the_tuner(table, target, index)}".rstrip()
        )
    if html:
        more = f" and {len(subjects) - 1} more" if subjects[1:] else ""
        _write_page(html, sheets.sweep(Path(subjects[0]).absolute().name + more, table, target, index, notes))
