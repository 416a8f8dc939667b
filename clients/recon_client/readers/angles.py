"""Angles from a text or CSV file."""

import math
import re
from pathlib import Path

from recon_client.readers.text import file_error, read_text
from recon_core.contract.validation import quoted

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_ANGLE_NAME = re.compile(r"ang|theta|phi|deg|°|rad\b|winkel|rotation", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"index|idx|n[or]?\.?|number|view|frame|proj(ection)?", re.IGNORECASE)
_Row = tuple[int, list[str]]


def read_angles(path: Path) -> list[float]:
    """In degrees. Titles, a header, comments and blank rows are passed over; what is ambiguous is refused."""
    lines = []
    for number, line in enumerate(read_text(path, legacy_ok=True).split("\n"), 1):
        line = line.replace("\u2212", "-").replace("\xa0", " ").strip()
        if line.strip(",;\t \"'"):
            lines.append((number, line))
    start = next((n for n, (_, line) in enumerate(lines) if _is_data(line)), len(lines))
    data = [(number, line.split("#")[0]) for number, line in lines[start:] if not line.startswith("#")]
    if not data:
        raise file_error(path, "it holds no angles")
    header = lines[start - 1][1].lstrip("# ") if start else ""
    separator = _separator(path, header, [line for _, line in data])
    rows = [(number, _fields(line, separator)) for number, line in data]
    names = _fields(
        header, r"\t|\s{2,}" if separator == r"\s+" and len(header.split()) != len(rows[0][1]) else separator
    )
    if len(rows) == 1:
        rows = [(rows[0][0], [field]) for field in rows[0][1]]
    column = _angle_column(path, names, rows)
    label = names[column] if len(names) == len(rows[0][1]) else header
    factor = math.degrees(1) if re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", label, re.IGNORECASE) else 1
    return [factor * _value(path, number, fields[column]) for number, fields in rows]


def _bare(field: str) -> str:
    return re.sub(r"\s*(°|\ufffd|deg(rees?)?)$", "", field.strip(" \"'[]"), flags=re.IGNORECASE)


def _is_data(line: str) -> bool:
    """A row may start with a file's name; a title's words are set apart by mere spaces."""
    parts = [_bare(part) for part in re.split(r"[,;\t]|:\s", line.split("#")[0]) if part.strip()]
    numeric = [all(_NUMBER.fullmatch(_bare(word)) for word in part.split()) and bool(part) for part in parts]
    return bool(parts) and (
        numeric[0] or (any(numeric) and bool(re.search(r"\d\.[a-z]{3,4}$", parts[0], re.IGNORECASE)))
    )


def _separator(path: Path, header: str, lines: list[str]) -> str:
    text = "\n".join(lines)
    for separator in (";", "\t", r":\s"):
        if re.search(separator, text):
            return separator
    unquoted = re.sub(r'"[^"]*"', "0", text)
    if not re.search(r"\d,\d", unquoted) or "." in unquoted or '"' in text:
        return "," if "," in unquoted else r"\s+"
    commas = {line.rstrip(", ").count(",") for line in lines}
    if commas == {header.count(",")} != {0} or min(commas) > 1:
        return ","
    if 0 in commas or " " in lines[0] or (_ANGLE_NAME.search(header) and "," not in header):
        return r"\s+"
    raise file_error(
        path,
        f"{quoted(lines[-1])} may be two columns or one number with a decimal comma; add a header line such as "
        "'index,angle' or 'angle', or use decimal points",
    )


def _fields(line: str, separator: str) -> list[str]:
    fields = [
        field.strip()
        for field in re.split(f'(?:{separator})(?=(?:[^"]*"[^"]*")*[^"]*$)' if '"' in line else separator, line.strip())
    ]
    while fields and not fields[-1].strip('"'):
        fields.pop()
    return [field for field in fields if field not in ("°", "deg")]


def _angle_column(path: Path, names: list[str], rows: list[_Row]) -> int:
    width = len(rows[0][1])
    for number, fields in rows:
        if len(fields) != width:
            raise file_error(path, f"line {number} has {len(fields)} column(s) where line {rows[0][0]} has {width}")
        if len({bool(_NUMBER.fullmatch(_bare(each[0]))) for each in (fields, rows[0][1])}) > 1:
            raise file_error(path, f"line {number} starts with {quoted(fields[0])}, unlike the lines before it")
    named = [n for n, name in enumerate(names) if _ANGLE_NAME.search(name)]
    if (
        width == 1
        and names
        and _COUNTER_NAME.fullmatch(_bare(names[0]))
        and not all("." in each[0] for _, each in rows)
    ):
        raise file_error(path, f"its only column with values is {quoted(names[0])}")
    if len(names) == width and len(named) == 1:
        return named[0]
    numeric = [n for n in range(width) if _NUMBER.fullmatch(_bare(rows[0][1][n]))]
    counts = [[str(first + n) for n in range(len(rows))] for first in (0, 1)]
    if len(numeric) == 2 and [_bare(fields[numeric[0]]).lstrip("0") or "0" for _, fields in rows] in counts:
        return numeric[1]
    if len(numeric) != 1:
        raise file_error(path, f"it has {width} columns; add a header line that calls exactly one of them 'angle'")
    return numeric[0]


def _value(path: Path, line: int, field: str) -> float:
    if not _NUMBER.fullmatch(_bare(field)) or not abs(value := float(_bare(field).replace(",", "."))) <= 1e12:
        raise file_error(path, f"line {line} has {quoted(field)} where an angle should be")
    return value
