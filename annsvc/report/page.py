"""The report as one HTML page, with no script and nothing to fetch. Every piece of text passes through `escape`."""

from collections.abc import Sequence
from html import escape

from annsvc.report import plots, wording
from annsvc.types import AuditReport, SweepTable

_CSS = """
:root { color-scheme: light }
body { margin: 0 auto; max-width: 1120px; padding: 32px 20px 56px; color: #1c2430; background: #fff;
       font: 15px/1.5 system-ui, sans-serif }
h1 { font-size: 26px; margin: 0 0 16px }
h2 { font-size: 19px; margin: 40px 0 12px; padding-top: 16px; border-top: 1px solid #dde1e6 }
h3 { font-size: 15px; margin: 0 0 2px }
h1, dd, p { overflow-wrap: anywhere }
.advice { margin: 0 0 20px; padding: 12px 16px; font-size: 17px; background: #eef5fa; border-left: 4px solid #0072b2 }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr)); gap: 28px 40px;
        margin: 24px 0; align-items: start }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 4px 20px; margin: 0 }
dt, th, figcaption p { color: #59626e }
dd { margin: 0 }
figure { margin: 0; break-inside: avoid }
figcaption p { margin: 0 0 6px; min-height: 3em; font-size: 13.5px }
svg { display: block; width: 100%; height: auto }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 4px 10px 4px 24px; text-align: right; white-space: nowrap; border-bottom: 1px solid #e8ebef }
th { font-weight: 500; border-color: #aab1ba }
th:first-child, td:first-child { padding-left: 10px; text-align: left }
.chosen { background: #eef5fa; font-weight: 600 }
"""


def audit_page(report: AuditReport, target: float | None, sweep: SweepTable | None = None) -> str:
    """`target` is the recall that the index was tuned for, and `sweep` shows what other projections would give."""
    figures = []
    if report.curve:
        caption = (
            "The live index as its search widens. Each point carries its width, and the ring marks the audited one."
        )
        figures.append(_figure("Recall against speed", caption, plots.svg(plots.recall_by_width, report, target)))
    if sweep:
        figures.append(_recall_by_dimension(sweep, target))
    histogram = plots.svg(plots.distortion_histogram, report.distortion)
    figures.append(_figure("Distortion", wording.distortion_caption(report), histogram))
    figures.append(_spectrum(report.spectrum, report.reduced_dim))
    parts = [
        _grid(_facts(wording.recall_facts(report)), _facts(wording.geometry_facts(report))),
        _grid(*figures),
        _section("Quantiles of distortion", _table(wording.distortion_table(report.distortion))),
    ]
    if report.curve:
        chosen = [point.width == report.width for point in report.curve]
        parts.append(_section("Recall at each width", _table(wording.curve_table(report), chosen)))
    if sweep:
        key = _facts([*wording.sweep_facts(sweep), *wording.sweep_key(sweep)])
        parts.append(_section("Other methods and dimensions", f"{_table(wording.sweep_table(sweep))}<br>{key}"))
    return _page(f"Audit of {report.collection}", report.advice, parts)


def sweep_page(subject: str, table: SweepTable, target: float, notes: Sequence[str] = ()) -> str:
    """`subject` names the collection or the file."""
    best = wording.cheapest(table, target)
    speed = "Each line starts at the dimension shown." + " The ring marks the fewest dimensions for the target." * bool(
        best
    )
    stress = "The relative error of pairwise distances. Less Stress does not always mean more neighbours found."
    parts = [
        _facts([*wording.sweep_facts(table), *(("note", note) for note in notes)]),
        _grid(
            _recall_by_dimension(table, target),
            _figure("Recall against speed", speed, plots.svg(plots.recall_by_speed, table, target)),
            _figure("Stress against dimension", stress, plots.svg(plots.stress_by_dimension, table)),
            _spectrum(table.spectrum, best.dim if best else None),
        ),
        _section("Methods and dimensions", _table(wording.sweep_table(table), [cell is best for cell in table.cells])),
        f"<br>{_facts(wording.sweep_key(table))}",
    ]
    return _page(f"Sweep of {subject}", wording.sweep_advice(table, target), parts)


def _recall_by_dimension(table: SweepTable, target: float | None) -> str:
    caption = "What each projection allows, with no index in the way. Bands are 95% intervals."
    return _figure("Recall against dimension", caption, plots.svg(plots.recall_by_dimension, table, target))


def _spectrum(shares: Sequence[float], dim: int | None) -> str:
    if not shares:
        return _figure("Spectrum", "The rows are all alike, so there is no variance to show.", "")
    caption = "How the variance spreads over the principal directions. The earlier the rise, the more reduction pays."
    return _figure("Spectrum", caption, plots.svg(plots.spectrum, shares, dim))


def _page(title: str, advice: str, parts: Sequence[str]) -> str:
    body = "\n".join(parts)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)} · annsvc</title>
<style>{_CSS}</style>
</head>
<body>
<h1>{escape(title)}</h1>
<p class="advice">{escape(advice)}</p>
{body}
</body>
</html>
"""


def _section(heading: str, content: str) -> str:
    return f"<h2>{escape(heading)}</h2>\n{content}"


def _grid(*cells: str) -> str:
    return f'<div class="grid">{"".join(cells)}</div>'


def _figure(heading: str, caption: str, svg: str) -> str:
    return f"<figure><figcaption><h3>{escape(heading)}</h3><p>{escape(caption)}</p></figcaption>{svg}</figure>"


def _facts(facts: wording.Facts) -> str:
    return "<dl>" + "".join(f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in facts) + "</dl>"


def _table(table: wording.Table, chosen: Sequence[bool] = ()) -> str:
    headers, rows = table
    lines = ["<tr>" + "".join(f"<th>{escape(header)}</th>" for header in headers) + "</tr>"]
    for position, row in enumerate(rows):
        start = '<tr class="chosen">' if chosen and chosen[position] else "<tr>"
        lines.append(start + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>")
    return '<div class="scroll"><table>\n' + "\n".join(lines) + "\n</table></div>"
