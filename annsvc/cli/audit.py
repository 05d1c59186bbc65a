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
from annsvc.cli.sweep_inputs import check_saved, read_labelled
from annsvc.errors import Error, NotFound
from annsvc.formats import ReadOptions, read_queries
from annsvc.inputs.requests import check_sweep
from annsvc.report import page, plots, sheets, wording
from annsvc.report.decision import uses
from annsvc.storage.files import replacing, typed_errors
from annsvc.types import METRICS, SERVED_METHODS, AuditReport, Metric, Schema, SweepTable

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


def _saves(_context: click.Context, _option: click.Parameter, given: Sequence[str]) -> dict[Path, tuple[str, int]]:
    cells = {}
    for text in given:
        if not (found := re.fullmatch(r"([\w-]+):([0-9]{1,9})=(.+)", text)):
            raise click.BadParameter(f"write METHOD:DIM=FILE, such as pca:128=pca.model, not {text!r}")
        if found[1] not in SERVED_METHODS:
            raise click.BadParameter(f"a sweep has models of {', '.join(SERVED_METHODS)}, not of {found[1]!r}")
        if Path(found[3]) in cells:
            raise click.BadParameter(f"two models cannot both go to {found[3]}")
        cells[Path(found[3])] = found[1], int(found[2])
    return cells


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
    output.echo(f"{report.advice}\n")
    output.print_facts([*wording.recall_facts(report), *wording.geometry_facts(report)])
    output.echo(f"\n{wording.distortion_caption(report)}")
    headers, [ratios] = wording.distortion_table(report.distortion)
    output.print_table([headers[0], ratios[0]], zip(headers[1:], ratios[1:], strict=True))
    if report.curve:
        output.echo("\nRecall against speed, on one thread.")
        output.print_table(*wording.curve_table(report), left=())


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
@click.option("--bits", multiple=True, callback=_integers, metavar="N,N,...", help="Of 32, 16, 8 and 1.  [default: 32]")
@click.option("--rerank", type=int, help="The candidates to measure on the originals; 0 for none.  [default: 10 × k]")
@arguments.queries_option
@click.option("--relevant", metavar="FILE", help="The queries' labels, as TREC or BEIR qrels.")
@click.option(
    "--save", multiple=True, callback=_saves, metavar="METHOD:DIM=FILE", help="Write a cell's model; may repeat."
)
@click.option("--overwrite", is_flag=True, help="Let --save replace a file.")
@arguments.k_option
@click.option(
    "--target-recall",
    type=float,
    callback=arguments.recall_level,
    help=f"Point out the smallest cell for this recall.  [default: the index's, or {wording.DEFAULT_TARGET}]",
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
    relevant: str | None,
    save: dict[Path, tuple[str, int]],
    overwrite: bool,
    target_recall: float | None,
    html: Path | None,
    metric: Metric | None,
    fit_rows: int | None,
    options: dict[str, Any],
    read: ReadOptions,
    as_json: bool,
    **settings: Any,
) -> None:
    """Compare methods × dimensions × bits by recall, relevance, size and speed, with the originals and without.

    With --data or --server it sweeps the collection NAME, and leaves its index alone. With neither it sweeps the rows
    in FILE, and offline methods such as isomap and umap can join.
    """
    for path in save:
        arguments.check_output(path, overwrite)
    if location.given:
        if len(subjects) > 1 or metric or fit_rows or options:
            raise click.UsageError("several names, --metric, --fit-rows and --option are for files, not a collection")
        for method in (each for each in settings["methods"] or () if each not in SERVED_METHODS):
            raise click.UsageError(
                f"a collection takes {', '.join(SERVED_METHODS)}, not {method!r}; "
                "offline methods join only a sweep of a file"
            )
        given, labels, notes = read_labelled(queries, relevant, read)
        with location.open() as db:
            collection = db.collection(subjects[0])
            schema = Schema(collection.name, collection.dim, collection.metric, collection.id_type)
            check_saved(save.values(), check_sweep(schema, queries=None, **settings))
            table = output.follow(collection.sweep(queries=given, relevant=labels, wait=False, **settings))
            index = collection.info().index
    else:
        for missing in (each for each in subjects if each != "-" and not Path(each).exists()):
            raise NotFound(f"there is no file or folder at {missing}; for a collection, give --data or --server")
        from annsvc.cli.file_sweep import OfflineFit, sweep_files  # It loads the kernels, which a client must not.

        fit_other = OfflineFit.checked(settings["methods"] or (), fit_rows or _FIT_ROWS, options)
        table, notes = sweep_files(subjects, read, metric, queries, relevant, fit_other, settings, save.values())
        index = None
    target = target_recall or (index.target_recall if index else wording.DEFAULT_TARGET)
    more = f" and {len(subjects) - 1} more" if subjects[1:] else ""
    sheet = sheets.sweep(Path(subjects[0]).absolute().name + more, table, target, index, notes)
    if as_json:
        verdict: dict[str, Any] = {"target_recall": target, "cheapest": wording.cheapest(table, target), "notes": notes}
        verdict["decision"] = {
            f"with{'out' * (not use.originals)}_originals": {
                "by_recall": use.smallest(target),
                "by_labels": use.smallest_relevant(target),
            }
            for use in uses(table)
        }
        output.print_json(dataclasses.asdict(table) | verdict)
    else:
        _print_sweep(sheet)
    for path, cell in save.items():
        with typed_errors(f"write {path}"):
            (model := table.model(*cell)).save(path)
        output.remark(f"wrote {path}: search the rows and queries that it transforms under {model.metric}")
    if html:
        _write_page(html, sheet)


def _print_sweep(sheet: sheets.Sheet) -> None:
    output.echo(sheet.advice.replace("\n", "\n\n") + "\n")
    output.print_facts(sheet.facts[0])
    for listing in sheet.listings:
        output.echo(f"\n{listing.title}")
        output.print_table(listing.headers, listing.rows)
    output.echo()
    output.print_facts(dict.fromkeys(fact for listing in sheet.listings for fact in listing.key))
    if sheet.remark:
        output.echo(f"\n{sheet.remark}")
