"""Working out how a text table was saved, from its first lines. What is ambiguous is refused."""

from __future__ import annotations

import csv
import re
import warnings
from collections import Counter
from collections.abc import Container
from contextlib import suppress
from typing import NamedTuple

from ..._errors import FileWarning
from ..columns.table import OVER_RANGE, UNKNOWN_LEVELS
from ..columns.units import split_unit

# As in the core's `split_rows`.
MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")
COMMENT = r'^"?(#|%|//|!|\*|--\s|```)'
# A spreadsheet's error, such as #DIV/0! or #N/A, is a broken value and no comment.
SHEET_ERROR = r'^"?#(N/A|NV|[A-ZÉ/0]+[!?])'
# So is a number too wide for its cell: a spreadsheet writes hashes, and Fortran stars.
OVERFLOW = r'^"?(#{3,}|\*+)"?'
BLANKS = " \t\u00a0\u202f\u200b\ufeff\x1a\x00"
WHITESPACE = " "

NUMERIC = "[+\\-−]?(\\d[\\d.,'’ \u00a0\u202f]*|[.,]\\d+)([eE][+\\-−]?\\d+)?|" + OVER_RANGE
_NUMERIC = re.compile(NUMERIC, re.I)
_COMMENT = re.compile(COMMENT)
_WORDS = re.compile(r'[\s,;|"]+')
# What instruments write in place of a reading.
_NO_READING = re.compile(r"[+-]?(o\.?l|ovld|ovf|over ?(load|flow|range))|invalid|missing|\?+", re.I)
_MARKED_ROW = r'\s*"?[!*%#][^\t,;|]*[\t ,;|]+"?[+-]?[\d.]'
# Rows that decide which columns hold numbers.
_VOTERS = 200
# Lines of a header that are looked for again among the data.
_TITLES = 4
_GROUPED = r"[+\-−]?[1-9]\d?\d?[{}]\d\d\d"


class Dialect(NamedTuple):
    delimiter: str | None  # None for one column; WHITESPACE for any run of blanks
    decimal: str
    names: list[str]
    # Counting from 1; the header's is 0 if there is none.
    header_line: int
    first_line: int
    # If the first column holds labels, the columns that hold numbers.
    numeric: tuple[int, ...] = ()


class NoRowsError(ValueError):
    """The text has a header at most."""


class _Line(NamedTuple):
    number: int
    text: str


def split(text: str, delimiter: str | None) -> list[str]:
    """Give a line's trimmed cells, without the empty ones at its end."""
    if delimiter == WHITESPACE:
        text = text.replace("\t", " ").strip(BLANKS)
    if '"' not in text and delimiter != WHITESPACE:
        cells = text.split(delimiter or "\x1f")
    else:
        try:
            cells = next(
                csv.reader([text], delimiter=delimiter or "\x1f", skipinitialspace=True), []
            )
        except csv.Error:
            cells = [text]
    cells = [cell.strip(BLANKS) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def sniff(name: str, lines: list[str], decimal: str | None) -> Dialect:
    """Give the dialect of a table that starts with `lines`; `decimal` is the mark, if stated."""
    lines = _without_repeated_titles(lines)
    # Where the later lines differ only in their digits, the first ones usually settle it.
    shapes = re.sub(r"[0-9]+", "0", "\n".join(lines[_VOTERS // 2 : -1])).split("\n")
    if len(lines) > 2 * _VOTERS and set(shapes) == set(shapes[: _VOTERS // 8]):
        with suppress(ValueError):
            return _dialect(name, lines[:_VOTERS], decimal)
    return _dialect(name, lines, decimal)


def titles(lines: list[str]) -> list[str]:
    """Give the last few of these lines that are no comments, nor rows of missing values."""
    absent = {*MISSING, *UNKNOWN_LEVELS}
    worded = (x for x in lines if not absent.issuperset(_WORDS.split(x.casefold().strip(BLANKS))))
    return [line for line in worded if not _is_comment(line)][-_TITLES:]


def _without_repeated_titles(lines: list[str]) -> list[str]:
    """Where files were joined, make comments of the titles that come again."""
    numeric = (
        k
        for k, line in enumerate(lines)
        if not _is_comment(line) and any(map(_is_number, _WORDS.split(line)))
    )
    start = next(numeric, len(lines))
    header = titles(lines[:start])
    return lines[:start] + ["#" if x.removeprefix("\ufeff") in header else x for x in lines[start:]]


def _dialect(name: str, lines: list[str], decimal: str | None) -> Dialect:
    numbered = [_Line(i + 1, text) for i, text in enumerate(lines) if text.strip(BLANKS + ',;|"')]
    stated = numbered and re.fullmatch(r'"?sep=(.)"?', numbered[0].text.strip(" "), re.I)
    numbered = numbered[1:] if stated else numbered
    content = [line for line in numbered if not _is_comment(line.text)]
    late = numbered[len(numbered) // 2 :]
    ends_in_header = len(content) == 1 and content[0] is numbered[-1]
    if not ends_in_header and not any(re.search(r"\d", line.text) for line in content[1:]):
        # Every label may begin with a comment's mark.
        content = sorted({*content, *(x for x in late if re.match(_MARKED_ROW, x.text))})
    if not any(re.search(r"\d", line.text) for line in content):
        raise NoRowsError(f"{name} holds no numbers")
    delimiter = stated[1] if stated else _delimiter(name, content, decimal)
    rows = [split(line.text, delimiter) for line in content]
    numeric = _numbers_beside_labels(rows[len(rows) // 2 :])
    if numeric and len(content) < len(numbered):
        content = _with_labelled_rows(numbered, content, delimiter, numeric)
        rows = [split(line.text, delimiter) for line in content]
    # pandas numbers columns that have no names. After its index's empty name, that is certain.
    counting = [str(i) for i in range(len(rows[0]))]
    indexed = int(len(rows) > 1 and rows[0] == ["", *counting[:-1]] and rows[1][0] == "0")
    start = indexed + _first_data_row(name, content[indexed:], rows[indexed:])
    if (
        start == 0
        and rows[0] == counting
        and (len(counting) > 1 or all("." in row[0] for row in rows[1:]))
    ):
        warnings.warn(
            f"{name}, line {content[0].number}: {content[0].text.strip()[:40]!r} is read as data; "
            "if it numbers the columns, as pandas does, save the table with header=False",
            FileWarning,
            stacklevel=2,
        )
    width = max(len(row) for row in rows[start:])
    before = [line for line in numbered if line.number < content[start].number]
    names = _names(
        name, before, delimiter, Counter(map(len, rows[start:])).most_common(1)[0][0], width
    )
    _doubt_header(name, [x for x in before if not _is_comment(x.text)], delimiter, width)
    mark = decimal or _decimal(name, content[start:], rows[start:], delimiter)
    header = before[-1].number if before else 0
    return Dialect(delimiter, mark, names, header, content[start].number, numeric)


def is_label(cell: str, count: int, others: Container[str]) -> bool:
    """Tell whether a first cell that begins with a comment's mark is a label, such as `!Q`.

    Its row has the numbers of a row of data, and it occurs `count` times. After `#` or `//`, one of
    the `others` labels is a row that was commented out.
    """
    rest = _COMMENT.sub("", cell)
    switched_off = cell[0] not in "!*%" and rest.strip() in others
    return bool(rest) and not switched_off and (count > 1 or not rest[0].isspace())


def _numbers_beside_labels(rows: list[list[str]]) -> tuple[int, ...]:
    """Give the other columns that hold numbers, if the first holds labels."""
    rows = [row for row in rows if row][-64:]
    first = [row[0] for row in rows]
    repeated = len(set(first)) <= len(first) / 2 and all(map(str.isdecimal, first))
    if not rows or (any(map(_is_number, first)) and not repeated):
        return ()
    width = min(map(len, rows))
    return tuple(i for i in range(1, width) if any(_is_number(row[i]) for row in rows))


def _with_labelled_rows(
    numbered: list[_Line], content: list[_Line], delimiter: str | None, numeric: tuple[int, ...]
) -> list[_Line]:
    """Add to `content` the rows of data that only look like comments."""
    rows = {line: split(line.text, delimiter) for line in numbered}
    width = max(len(rows[line]) for line in content)
    counts = Counter(row[0] for row in rows.values() if row)
    return sorted(
        {*content}
        | {
            line
            for line, row in rows.items()
            if _is_comment(line.text)
            and numeric[-1] < len(row) <= width
            and all(_is_number(row[i]) for i in numeric)
            and is_label(row[0], counts[row[0]], counts)
        }
    )


def broken_value(alone: bool) -> str:
    """Give the pattern of a row that only looks like a comment; `alone` for a single column."""
    return f"{SHEET_ERROR}|{OVERFLOW}" + ("$" if alone else r'[ \t,;|]+"?[+-]?[\d.,]+"?([\t,;|]|$)')


def _is_comment(text: str) -> bool:
    start = text.strip(BLANKS)
    return bool(_COMMENT.match(start)) and not re.match(broken_value(False), start)


def _doubt_header(name: str, before: list[_Line], delimiter: str | None, width: int) -> None:
    """Warn if the last line before the data may be a spoilt first row."""
    rows = [split(line.text, delimiter) for line in before[-2:]]
    if not rows or _are_units(rows[-1]):
        return
    follows_header = len(rows) == 2 and len(rows[0]) == len(rows[1]) == width
    if width == 1:
        spoilt = follows_header and not any(re.search(r"[ :(]", row[0]) for row in rows)
    else:
        spoilt = follows_header and any(map(_is_number, rows[1]))
    if spoilt or (len(rows[-1]) < width and all(map(_is_number, rows[-1]))):
        warnings.warn(
            f"{name}, line {before[-1].number}: {before[-1].text.strip()[:40]!r} is read as a "
            "title; if it is a row of data, mend it",
            FileWarning,
            stacklevel=2,
        )


def _is_number(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


def _delimiter(name: str, content: list[_Line], decimal: str | None) -> str | None:
    # The later half is data, whatever titles come first.
    body = [re.sub(r'"[^"]*"', "q", line.text).strip(" ") for line in content[len(content) // 2 :]]
    numeric = [line.text for line in content if re.match(r'[\s"]*[+\-−.,]?\d', line.text)]
    # Columns of unequal length may show their delimiter only in the first rows.
    opening = [text.strip() for text in numeric[:3]]
    for delimiter in "\t;|":
        leading = bool(opening) and all(delimiter in text for text in opening)
        if leading or sum(delimiter in text for text in body) > len(body) / 2:
            inner = [cell for text in body for cell in text.split(delimiter)]
            if delimiter != "\t" or not any(re.search(r"^,|,$|\..*,", cell) for cell in inner):
                return delimiter
    spaced = sum(bool(re.search(r"[^\s,]\s+[^\s,]", text)) for text in [*body, *opening[:1]])
    commas = [text for text in [*body, *opening[:1]] if "," in re.sub(r'"[^"]*"', "", text)]
    if commas and decimal != "," and (decimal == "." or _commas_divide(name, content, commas)):
        return ","
    grouped = all(re.fullmatch(r"[+\-−]?\d{1,3}(\s\d{3})*([.,]\d+)?", text) for text in body)
    return WHITESPACE if spaced > 1 and not (grouped and _titled(content, " ") == 1) else None


def _titled(content: list[_Line], delimiter: str) -> int:
    """Count the cells of the last line before the numbers; 0 if there is none."""
    start = next((i for i, line in enumerate(content) if re.match(r"\s*[+\-−]?\d", line.text)), 0)
    return len(split(content[start - 1].text, delimiter)) if start else 0


def _commas_divide(name: str, content: list[_Line], commas: list[str]) -> bool:
    """Tell commas between columns from decimal ones."""
    spaced_decimals = r"[+\-−]?\d+(,\d+)?([eE][+-]?\d+)?(\s+[+\-−]?\d+(,\d+)?([eE][+-]?\d+)?)*"
    if not all(re.fullmatch(spaced_decimals, text) for text in commas):
        return True
    if any(re.search(r"\s|,0\d", text) for text in commas):
        return False
    if titled := _titled(content, ","):
        return titled > 1
    line = next(line for line in content if "," in line.text)
    raise ValueError(
        f"{name}, line {line.number}: {line.text.strip()!r} is ambiguous, being one number with a "
        "decimal comma or two columns; give `decimal=','` or `decimal='.'`, or add a header"
    )


def _first_data_row(name: str, content: list[_Line], rows: list[list[str]]) -> int:
    late = rows[len(rows) // 2 :]
    least = min(len(row) for row in late[: max(len(late) - 1, 1)])
    late = late[:: len(late) // _VOTERS + 1]
    numeric = Counter(i for row in late for i, cell in enumerate(row) if _is_number(cell))
    filled = Counter(
        i for row in late for i, cell in enumerate(row) if cell.casefold() not in MISSING
    )
    expected = {i for i in numeric if numeric[i] > filled[i] / 2}
    levels = {
        i
        for i in expected
        if all(row[i] in ("0", "1", *UNKNOWN_LEVELS) for row in late if i < len(row))
    }
    for k, row in enumerate(rows):
        cells = [
            row[i]
            for i in expected
            if i < len(row)
            and row[i].casefold() not in MISSING
            and not (i in levels and row[i] in UNKNOWN_LEVELS)
        ]
        if not cells or not all(map(_is_number, cells)) or len(row) < least:
            continue
        for j in range(k):
            titled = any(len(earlier) >= len(row) for earlier in rows[:j])
            if (titled or j == k - 1) and _is_broken_row(rows[j], row, expected, titled):
                raise ValueError(
                    f"{name}, line {content[j].number}: {content[j].text.strip()[:60]!r} is "
                    "neither numbers nor a header; mend it, or start it with #"
                )
        return k
    line = content[len(content) // 2]
    raise ValueError(
        f"{name}, line {line.number}: {line.text.strip()[:60]!r} has no column of plain numbers"
    )


def _is_broken_row(cells: list[str], sound: list[str], numeric: set[int], titled: bool) -> bool:
    """Tell a row of data with a slip in it from a title; `titled` says that one came before."""
    if len(cells) > len(sound) or (len(cells) < len(sound) and not titled):
        return False
    slips = [cells[i] if i < len(cells) else "" for i in numeric if i < len(sound)]
    absent = [
        cell.casefold() in MISSING
        or bool(re.match(broken_value(True), cell) or _NO_READING.fullmatch(cell))
        for cell in slips
    ]
    valued = r"^[+\-−]?\.?\d" + r"|\d[.,]\d+$|^(about|approx\.?|ca\.?|[~<>≈]) ?[+\-−]?\d" * titled
    numbers = [bool(re.search(valued, cell)) for cell in slips]
    if len(cells) < len(sound) and not all(numbers[: len(cells)]):
        return False
    return all(a or b for a, b in zip(absent, numbers, strict=True)) and (titled or any(slips))


def _names(
    name: str, before: list[_Line], delimiter: str | None, usual: int, width: int
) -> list[str]:
    """Find the header: the last line before the data that has about its width."""
    plain = [line for line in before if not _is_comment(line.text)]
    # A remark counts only where there is no other, as NumPy writes its header as one.
    texts = [line.text for line in plain] or [_uncommented(before, delimiter) for _ in before[-1:]]
    if delimiter == WHITESPACE:
        texts = [re.sub(r"\s+([(\[])", r"\1", text) for text in texts]
    cells = [[re.sub(r"^'(.+)'$", r"\1", c) for c in split(text, delimiter)] for text in texts]
    rows = [row for row in cells if len(row) >= usual]
    last = cells[-1] if rows else []
    if len(last) < usual and rows and _are_units(last):
        rows.append(last)
    if (
        not rows
        or (delimiter == WHITESPACE and len(rows[-1]) > width)
        or (not plain and len(rows[-1]) > width)
    ):
        return [""] * width
    names = rows[-1]
    if len(rows) > 1 and len(rows[-2]) >= len(names) and _are_units(names):
        units = [cell.strip("()[] ") for cell in names] + [""] * (len(rows[-2]) - len(names))
        pairs = zip(rows[-2], units, strict=True)
        names = [f"{cell} ({unit})" if unit.strip("-") else cell for cell, unit in pairs]
    return (
        names + [""] * (usual - len(names)) + [""] * (width - max(usual, len(names))) * (not plain)
    )


def _uncommented(remarks: list[_Line], delimiter: str | None) -> str:
    """Give the last remark as a header. A mark that opens no other line may be part of a name."""
    text = remarks[-1].text.strip(BLANKS)
    mark = text.lstrip('"')[:1]
    alone = sum(line.text.lstrip(BLANKS + '"').startswith(mark) for line in remarks) == 1
    if mark in "!*%" and alone and (delimiter != WHITESPACE or not text[1:2].isspace()):
        return text
    return re.sub(COMMENT + r"+\s*", '"' * text.startswith('"'), text)


def _are_units(cells: list[str]) -> bool:
    """Tell a row of units, which may follow the names, from the names that follow a title."""
    words = [cell.strip("()[] ") for cell in cells]
    timed = any(split_unit(f"x {word}")[1] for word in words if not re.search("[ _(]", word))
    return timed or all(re.fullmatch(r"[(\[].*[)\]]|-?", cell) for cell in cells)


def _decimal(name: str, lines: list[_Line], rows: list[list[str]], delimiter: str | None) -> str:
    cells = (
        (line, cell)
        for line, row in zip(lines, rows, strict=True)
        for cell in row
        if ("." in cell or "," in cell) and _is_number(cell)
    )
    doubtful = []
    for line, cell in cells:
        marks = re.findall("[.,]", cell)
        if len(set(marks)) == 2:
            return str(marks[-1])
        if len(marks) > 1:
            return "," if marks[0] == "." else "."
        if marks and not re.fullmatch(_GROUPED.format(marks[0]), cell):
            return str(marks[0])
        # A point groups thousands only in a file that is otherwise written the continental way.
        if marks and (marks[0] == "," or delimiter == ";"):
            doubtful.append((line, cell))
    for line, cell in doubtful:
        raise ValueError(
            f"{name}, line {line.number}: {cell!r} is ambiguous, having decimals or thousands; "
            "give the decimal mark with `decimal=`"
        )
    return "," if delimiter == ";" else "."
