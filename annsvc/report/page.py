"""A sheet as one HTML page, with no script and nothing to fetch. Every piece of text passes through `escape`."""

from collections.abc import Iterable
from html import escape

from annsvc.report import plots, sheets
from annsvc.report.drawing import Chart
from annsvc.report.sheets import Listing, Sheet


def render(sheet: Sheet) -> str:
    remark = f'<p class="remark">{escape(sheet.remark)}</p>' if sheet.remark else ""
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(sheet.title)} · annsvc</title>
<style>{sheets.style_sheet()}</style>
</head>
<body>
<main>
<h1>{escape(sheet.title)}</h1>
<div class="advice">{"".join(f"<p>{escape(line)}</p>" for line in sheet.advice.splitlines())}{remark}</div>
<div class="grid">{"".join(f'<div class="card">{_facts(facts)}</div>' for facts in sheet.facts)}</div>
<div class="grid">{"".join(map(_figure, sheet.charts))}</div>
{"".join(map(_listing, sheet.listings))}
</main>
</body>
</html>
"""


def _figure(chart: Chart) -> str:
    entries = [(f"{series.style} {series.colour}", series.name) for series in chart.series if series.name]
    entries += [("rule ink", rule.name) for rule in chart.rules]
    legend = "".join(f'<li class="{look}">{escape(name)}</li>' for look, name in entries)
    caption = f"<figcaption><h2>{escape(chart.title)}</h2><p>{escape(chart.caption)}</p></figcaption>"
    plot = plots.svg(chart) if chart.series else ""
    return f'<figure class="card">{caption}{plot}<ul class="legend">{legend}</ul></figure>\n'


def _facts(facts: Iterable[tuple[str, str]]) -> str:
    return "<dl>" + "".join(f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in facts) + "</dl>"


def _listing(listing: Listing) -> str:
    lines = ["<tr>" + "".join(f"<th>{escape(header)}</th>" for header in listing.headers) + "</tr>"]
    for position, row in enumerate(listing.rows):
        start = '<tr class="chosen">' if position == listing.chosen else "<tr>"
        lines.append(start + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>")
    table = '<div class="scroll" tabindex="0"><table class="figures">\n' + "\n".join(lines) + "\n</table></div>"
    key = _facts(listing.key) if listing.key else ""
    return f'<section class="card"><h2>{escape(listing.title)}</h2>\n{table}{key}</section>\n'
