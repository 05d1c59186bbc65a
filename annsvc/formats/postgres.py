r"""PostgreSQL's COPY text: tabs between cells, no quoting, backslash escapes, and \N for null."""

import re
from collections.abc import Iterable, Iterator

from annsvc.formats.text import Text

_ESCAPE = re.compile(r"\\([0-7]{1,3}|x[0-9A-Fa-f]{1,2}|.)", re.DOTALL)
_CONTROLS = dict(zip("bfnrtv", "\b\f\n\r\t\v", strict=True))
_NULL = re.compile(r"(?<![^\t])\\N(?![^\t\r\n])")
_VECTOR = re.compile(r"(?<![^\t])[\[{][-+0-9.e,]+[\]}](?![^\t\r\n])")  # As pgvector and arrays print.
_DRIVE = re.compile(r"\b[A-Z]:\\(?!\\)")
_NEEDLESS_QUOTES = re.compile(r'(?<![^\t])"[^"\t]*"(?![^\t\r\n])')  # Which no writer of TSV would have put there.
# A file's name, or a command of LaTeX that begins as an escape does.
_OTHER_USE = re.compile(r"\\\w+(\.[a-z]\w{1,3}\b|[{_^])|\\(beta|bar|bf|frac|forall|vec|theta|times|tau|nu|nabla|rho)\b")


def is_copy_text(text: Text) -> bool | None:
    r"""Every backslash has to start an escape that COPY writes. Then \N is proof, and its way with vectors a sign.

    None if the escapes could be COPY's, but could as well be meant as they stand.
    """
    escapes: set[str] = set()
    has_null = has_vector = has_drive = has_quotes = has_other_use = False
    for number, line in enumerate(text.lines()):
        has_vector = has_vector or (number < 10 and bool(_VECTOR.search(line)))
        has_quotes = has_quotes or (has_vector and '"' in line and bool(_NEEDLESS_QUOTES.search(line)))
        if "\\" in line and line.rstrip() != "\\.":
            line, nulls = _NULL.subn("", line)
            has_null, has_drive = has_null or nulls > 0, has_drive or bool(_DRIVE.search(line))
            has_other_use = has_other_use or bool(_OTHER_USE.search(line.replace("\\\\", "")))
            escapes.update(_ESCAPE.findall(line))
            if not escapes <= {"\\", *_CONTROLS}:
                return False
        elif "\\" in line:
            has_null = True
    if has_null or not has_vector:
        return has_null
    rare = escapes & set("bfv")
    if has_drive or (rare and (has_other_use or rare == escapes)):
        return None
    return bool(escapes or has_quotes)


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and cells. A null is a blank cell."""
    for number, line in enumerate(lines, 1):
        line = line.rstrip("\r\n")
        if "\\" not in line:
            cells = line.split(delimiter)
        else:
            line = line.replace("\\\\", "\\134").replace(f"\\{delimiter}", f"\\{ord(delimiter):03o}")
            cells = ["" if cell == "\\N" else _ESCAPE.sub(_unescape, cell) for cell in line.split(delimiter)]
        if line and line != "\\.":
            yield number, cells


def _unescape(escape: re.Match[str]) -> str:
    code = escape[1]
    if code[0] in "01234567" or len(code) > 1:
        return chr(int(code[1:], 16) if code[0] == "x" else int(code, 8))
    return _CONTROLS.get(code, code)
