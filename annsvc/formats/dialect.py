"""Work out how a CSV file is laid out: its delimiter, its quoting, its title lines and its header."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Literal

from annsvc.formats import postgres
from annsvc.formats.cells import counts_from, is_missing, is_number, is_vector, is_whole, mostly
from annsvc.formats.encoded import is_encoded
from annsvc.formats.files import extension
from annsvc.formats.frame import SAMPLE_ROWS, BadFile
from annsvc.formats.names import is_id, is_known, is_prose
from annsvc.formats.options import ReadOptions
from annsvc.formats.text import MAX_LINE, Text

Row = tuple[int, list[str]]  # The line that it starts on, and its cells.
Quoting = Literal["quotes", "none", "backslashes"]  # Many TSV files have quotes only as text.

DELIMITER_NAMES = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
_SAMPLE_CHARACTERS = 1 << 20
_SURELY_NAMES = 16  # Nobody's first vector is 0, 1, ... 15.


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quoting: Quoting
    header: list[str] | None
    width: int
    first_line: int  # Of the data.
    sample: list[list[str]]
    notes: tuple[str, ...]


def split_rows(lines: Iterable[str], delimiter: str, quoting: Quoting = "quotes") -> Iterator[Row]:
    """The rows that are not blank."""
    if quoting == "backslashes":
        yield from postgres.split_rows(lines, delimiter)
        return
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    lines, number, quote = iter(lines), 1, '"' if quoting == "quotes" else None
    for line in lines:
        if (quote and quote in line) or (
            " " in line and (line[0] == " " or delimiter == " " or f"{delimiter} " in line)
        ):
            reader = csv.reader(chain([line], lines), delimiter=delimiter, skipinitialspace=True, quotechar=quote)
            try:
                cells, length = next(reader), reader.line_num
            except csv.Error as error:
                raise BadFile(f"the row at line {number} cannot be split; is a quote left open? ({error})") from None
        else:  # The same, several times as fast.
            cells, length = line.rstrip("\r\n").split(delimiter), 1
        if any(map(str.strip, cells)):
            yield number, _rejoin(cells, delimiter) if "[" in line or "{" in line or length > 1 else cells
        number += length


def _rejoin(cells: list[str], delimiter: str) -> list[str]:
    """Put back together a bracketed vector that was written without quotes."""
    joined, start = [], 0
    while start < len(cells):
        end, cell = start, cells[start]
        if cell[:1] in ("[", "{") and (is_number(cell[1:]) or len(cell) == 1):
            end = next((at for at in range(start, len(cells)) if cells[at].rstrip().endswith(("]", "}"))), start)
        joined.append(delimiter.join(cells[start : end + 1]))
        start = end + 1
    return joined


def is_value(cell: str) -> bool:
    return is_number(cell) or is_vector(cell) or is_encoded(cell)


def _first_rows(text: Text, delimiter: str, quoting: Quoting) -> list[Row]:
    rows, size = [], 0
    for row in islice(split_rows(text.lines(), delimiter, quoting), SAMPLE_ROWS):
        rows.append(row)
        size += sum(map(len, row[1]))
        if size > _SAMPLE_CHARACTERS and len(rows) > 10:
            break
    return rows


def _data_width(rows: list[Row]) -> int:
    widths = Counter(len(cells) for _, cells in rows if any(map(is_value, cells)))
    return (widths or Counter(len(cells) for _, cells in rows)).most_common(1)[0][0]


def _choose_delimiter(text: Text, vectors: bool) -> str:
    """The right delimiter leaves the most digits in cells that are whole numbers or vectors, in rows of one width."""
    head = text.head(_SAMPLE_CHARACTERS)
    if declared := re.match(r'"?sep=(.)"?[\r\n]', head, re.IGNORECASE):
        return declared[1]
    lines = head.splitlines(keepends=True)[:60]
    if not vectors:
        return _delimiter_of_words(lines, extension(text.file.name))

    def score(delimiter: str) -> tuple[int, bool, int]:
        return (
            max(reading(delimiter, "quotes"), reading(delimiter, "none")) if delimiter == "\t" else reading(delimiter)
        )

    def reading(delimiter: str, quoting: Quoting = "quotes") -> tuple[int, bool, int]:
        rows = list(split_rows(lines, delimiter, quoting))
        if not rows:
            return 0, False, 0
        width = _data_width(rows)
        cells = [cell for _, row in rows if len(row) == width for cell in row]
        digits = "".join(cell for cell in cells if is_value(cell))
        encoded = sum(len(cell) for cell in cells if is_encoded(cell) and not is_number(cell))
        return sum(map(digits.count, "0123456789")) + encoded, width > 1, sum(len(row) == width for _, row in rows)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|, " if delimiter == "," or delimiter in head}
    if any(_is_headed(list(split_rows(lines, delimiter))) for delimiter in scores.keys() - {" "}):
        scores.pop(" ", None)  # Numbers in the rows' text must not outvote a header.
    # A few bad cells must not tip the balance, so near ties go to the reading with more rows of one width.
    best = max(digits for digits, _, _ in scores.values())
    close = [delimiter for delimiter, (digits, _, _) in scores.items() if digits >= 0.8 * best]
    return max(close, key=lambda delimiter: (*scores[delimiter][1:], scores[delimiter][0]))


def _is_headed(rows: list[Row]) -> bool:
    top = rows[0][1] if rows else []
    return len(top) > 1 and any(map(is_known, top)) and all(len(cells) == len(top) for _, cells in rows[:-1])


def _delimiter_of_words(lines: list[str], ending: str) -> str:
    """A table without vectors may have no digits to go by, and only one column."""
    for delimiter in "\t" if ending in ("tsv", "tab") else "\t;|,":
        widths = Counter(len(cells) for _, cells in split_rows(lines, delimiter))
        if any(width > 1 and count > 0.8 * widths.total() for width, count in widths.items()):
            return delimiter
    return "," if ending == "csv" else "\t"


def _choose_quoting(text: Text, delimiter: str) -> Quoting:
    if delimiter != "\t" or not any('"' in line for line in text.lines()):
        return "quotes"
    reader = csv.reader(text.lines(), delimiter="\t", strict=True, skipinitialspace=True)
    try:
        rows = sum(1 for _ in reader)
    except csv.Error:
        return "none"
    # Two stray quotes can pair up across lines. But then every line is a whole row.
    tabs = {line.count("\t") for line in text.lines() if line.strip()} if rows < reader.line_num else {0}
    return "none" if len(tabs) == 1 and tabs != {0} else "quotes"


def sniff(text: Text, options: ReadOptions, vectors: bool) -> Dialect | None:
    """None for a file without rows."""
    delimiter = options.delimiter or ("\t" if options.format == "copy" else _choose_delimiter(text, vectors))
    is_copy = options.format == "copy" or (delimiter == "\t" and not options.format and postgres.is_copy_text(text))
    quoting = "backslashes" if is_copy else _choose_quoting(text, delimiter)
    rows = _first_rows(text, delimiter, quoting)
    if not rows:
        return None
    if not vectors and all(len(cells) == 1 for _, cells in rows):
        return _one_column(rows, delimiter, quoting, text.file.stem, options.header)
    width = _data_width(rows)
    titles = next((at for at in range(len(rows)) if not _is_title(rows, at, width)), 0)
    (line, top), below = rows[titles], [cells for _, cells in rows[titles + 1 :]]
    notes = [f"cells are separated by {DELIMITER_NAMES.get(delimiter, repr(delimiter))}"] * (delimiter not in ",\t")
    if quoting == "backslashes":
        notes.append("backslashes are read as in PostgreSQL's COPY text; --format tsv keeps them")
    elif is_copy is None:
        notes.append("backslashes are kept; if this is PostgreSQL's COPY text, pass --format copy")
    if titles:
        notes.append(f'the table starts at line {line}, below "{rows[0][1][0]:.40}"')
    if top[0].startswith("#") and len(top) > 1:  # As numpy.savetxt writes a header.
        top = top[1:] if top[0] == "#" and len(top) > width else [top[0].lstrip("# ") or "#", *top[1:]]
    has_null = quoting == "backslashes" and not all(top)
    if not (not has_null and _is_header(line, top, below) if options.header is None else options.header):
        plink = ["FID", "IID", *(f"PC{number}" for number in range(1, width - 1))]  # It leaves this header out.
        names = plink if extension(text.file.name) == "eigenvec" and width > 2 else None
        return Dialect(delimiter, quoting, names, width, line, [rows[titles][1], *below], tuple(notes))
    if not below:
        return None
    if len(top) == width - 1 and any(cells[-1].strip() for cells in below if len(cells) == width):
        if is_known(top[0]) or len({cells[0] for cells in below}) < len(below):
            width -= 1
        else:
            top = ["", *top]  # R leaves the column of row names out of the header.
    header = [name.strip() for name in top]
    return Dialect(delimiter, quoting, header, len(header), rows[titles + 1][0], below, tuple(notes))


def _one_column(rows: list[Row], delimiter: str, quoting: Quoting, stem: str, header: bool | None) -> Dialect | None:
    """A list of ids or labels, one a line. Without a header, the column is called as its file is."""
    top, below = rows[0][1][0].strip(), [cells[0] for _, cells in rows[1:]]
    if header is None:
        is_name = is_id(top) or is_known(top) or is_prose(top)
        header = (is_name and top not in below) or (not is_number(top) and mostly(is_number, below))
    if not rows[header:]:
        return None
    sample = [cells for _, cells in rows[header:]]
    return Dialect(delimiter, quoting, [top if header else stem], 1, rows[header][0], sample, ())


def _is_title(rows: list[Row], at: int, width: int) -> bool:
    cells = rows[at][1]
    filled = [cell for cell in cells if cell.strip()]
    if at + 1 == len(rows) or any(map(is_vector, filled)) or 2 * sum(map(is_number, filled)) > len(filled) > 1:
        return False
    following = rows[at + 1][1]
    if len(filled) == 1 and width > 1:
        # Two columns may have only one name: pandas leaves the first blank, and R leaves it out.
        lone_name = not cells[0].strip() or (len(cells) == 1 and is_known(cells[0]))
        return not (width == 2 and lone_name and any(map(is_value, following)))
    if any(map(is_known, filled)) and abs(len(cells) - width) <= 1:
        return False
    # Otherwise it is a title only if a better header, or a row of another shape, comes next.
    names_follow = not any(map(is_value, following)) and any(map(is_known, following))
    if abs(len(cells) - width) <= 1 and 2 * len(filled) > width:
        return names_follow or (len(cells) != width == len(following) and not any(map(is_value, following)))
    # Single words right above the data are a header that does not fit, and that must not pass for a title.
    names = any(map(is_known, filled)) or not any(" " in cell.strip() for cell in filled)
    return not (names and len(filled) > 1 and any(map(is_value, following)))


def _is_header(line: int, top: list[str], below: list[list[str]]) -> bool:
    is_like_below = (
        is_encoded(cell) and len(cell) == len(under) for cell, under in zip(top, [*below, top][0], strict=False)
    )
    if any(map(is_vector, top)) or any(is_like_below):
        return False
    numbers = [cell for cell in top if is_number(cell)]
    if not numbers:
        return True
    columns = list(zip(*(cells for cells in below if len(cells) == len(top)), strict=True))
    worded = [
        name for name, column in zip(top, columns, strict=False) if not is_number(name) and mostly(is_value, column)
    ]
    if any(map(is_known, worded)) or 2 * sum(not is_missing(name) for name in worded) > len(numbers) + len(worded):
        return True
    if len(numbers) < 2 or not all(map(is_whole, numbers)):
        return False
    if any(map(is_known, top)):
        return True
    under = [cell for name, column in zip(top, columns, strict=False) if is_number(name) for cell in column]
    fractions = sum(is_number(cell) and not is_whole(cell) for cell in under)
    if counts_from(0, numbers) or counts_from(1, numbers):  # As pandas names columns that have no names.
        if worded or fractions or len(numbers) >= _SURELY_NAMES or not top[0].strip():
            return True
        unsure = bool(below) and int(numbers[0]) == 0
    else:  # Years or wavelengths, perhaps.
        rising = all(int(left) < int(right) for left, right in pairwise(numbers))
        unsure = rising and len(below) > 2 and fractions > 0.9 * len(under)
    if unsure:
        raise BadFile(
            f"line {line} ({', '.join(top):.60}) could be the columns' names or the first row; "
            "pass --header or --no-header"
        )
    return False
