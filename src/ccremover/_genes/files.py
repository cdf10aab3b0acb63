"""Read gene lists as editors and spreadsheets save them."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections.abc import Callable
from itertools import takewhile, zip_longest
from pathlib import Path
from typing import TypeAlias

from .._errors import CcremoverError, FileError, listing

# Says how many of the data's genes some names match.
Counter: TypeAlias = Callable[[list[str]], int]

MAX_BYTES = 50_000_000
MAX_GMT_SETS = 10
_SAVE_AS = "Save it as CSV UTF-8, or as plain text with one name a line."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEADER = re.compile(
    r"(?:(?:genes?|hgnc|mgi|ensembl|entrez|features?|symbols?|names?|ids?|markers?|list|human|mouse|cell|cycle|phase|"
    r"stable|approved|official|external|(?<![a-z\d])(?:s|m|g1|g2|g2m|x|v1|0)(?![a-z\d]))[ _./-]*)+",
    re.IGNORECASE,
)
_MONTH = r"(?:jan|feb|m[aä]r|mrz|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-zä]*\.?"
_DATE = re.compile(
    rf"\d\d?[-./ ]+{_MONTH}(?:[-./ ]+\d{{2,4}})?|{_MONTH}[-/ ]\d\d?|\d{{1,4}}([-./])\d\d?\1\d{{1,4}}(?:[ T][\d:]+)?"
    r"|(?:3[6-9]|4[0-7])\d{3}",  # Excel's number for a day from 1998 to 2031.
    re.IGNORECASE,
)


def is_date(name: str) -> bool:
    """Tell what Excel makes of symbols such as SEPT2 and MARCH7."""
    return bool(_DATE.fullmatch(name))


def read_gene_list(path: Path, count_known: Counter) -> list[str]:
    """Return the names in a list, table or GMT file."""
    lines = [line for line in _read_text(path).splitlines() if line.strip() and not _is_comment(line)]
    is_gmt = ".gmt" in (suffix.lower() for suffix in path.suffixes)
    rows = _split(lines, path, "\t;," if is_gmt else "\t;,|")
    if not rows:
        raise CcremoverError(f"The gene list {path} holds no names. Put one name on each line.")
    if is_gmt:
        if len(rows) > MAX_GMT_SETS:
            raise CcremoverError(
                f"{path} holds {len(rows):,} gene sets ({listing((row[0] for row in rows), 3)}), which would all be "
                f"joined. Keep the lines of the cell cycle, {MAX_GMT_SETS} at most."
            )
        return [name for row in rows for name in row[2:] if name]
    if len(rows) == 1:  # Names side by side.
        return [name for name in rows[0] if name]
    return _gene_columns([list(filter(None, column)) for column in zip_longest(*rows, fillvalue="")], count_known, path)


def _gene_columns(columns: list[list[str]], count_known: Counter, path: Path) -> list[str]:
    """Find the column of a table that holds the genes, or join the columns if each is a list of its own."""
    # A column of numbers may be row numbers or scores that pass for Entrez ids, so words go first.
    known = [count_known([cell for cell in column if not _is_number(cell)]) for column in columns]
    if not any(known):
        known = [0 if _cannot_be_ids(column) else count_known(column) for column in columns]
    if not any(known):
        return _split_heading(max(columns, key=len), count_known)[1]
    ranked = sorted(zip(known, columns, strict=True), key=lambda pair: -pair[0])
    found = [
        _split_heading(column, count_known)
        for count, column in ranked
        if count and count >= min(ranked[0][0], len(column) - 1) / 2
    ]
    # Further ids of the same genes add nothing, and only a real second list needs a decision.
    first = found[0][1]
    found = [found[0], *(other for other in found[1:] if count_known(first + other[1]) > count_known(first))]
    if len(found) == 1:
        return first
    if named := [names for heading, names in found if _HEADER.fullmatch(heading)]:
        return [name for names in named for name in names]
    if all(count_known(names[:1]) and not heading for heading, names in found):  # No header: just names in rows.
        return [name for _, names in found for name in names]
    raise CcremoverError(
        f"{path} has several columns of genes, which begin with {listing(h or names[0] for h, names in found)}. Keep "
        "only the list that you mean, or head each column to use with 'gene'."
    )


def _read_text(path: Path) -> str:
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            raw = bytes(file.read(MAX_BYTES + 1))
    except FileNotFoundError:
        raise FileError(
            f"There is no file {path}. `gene_set` is 'go', 'core', a list of names, or the path of a file of names."
        ) from None
    except (OSError, EOFError) as error:
        raise FileError(f"The gene list {path} cannot be read: {error}. {_SAVE_AS}") from None
    if len(raw) > MAX_BYTES:
        raise FileError(f"{path} is over {MAX_BYTES // 10**6} MB, too large for a gene list. Check the path.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf", b"%PDF")):
        raise FileError(f"{path} is an Excel workbook or a formatted document, not text. {_SAVE_AS}")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:  # UTF-16 without a mark.
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise FileError(f"The gene list {path} is cut off or not valid {encoding}. {_SAVE_AS}") from None
        # Gene names are ASCII, which all code pages share, so a wrong guess can only garble other text.
        text = raw.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise FileError(f"{path} is a binary file, not a gene list. {_SAVE_AS}")
    invisible = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
    quotes = dict.fromkeys(map(ord, "\u201c\u201d\u201e"), '"') | dict.fromkeys(map(ord, "\u2018\u2019"), "'")
    return unicodedata.normalize("NFKC", text).translate(invisible | quotes)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") or bool(re.fullmatch(r'"?sep=."?', line.strip(), re.IGNORECASE))


def _split(lines: list[str], path: Path, separators: str) -> list[list[str]]:
    """Split on the separator that most lines have outside quotes. Names hold no spaces, so those come last."""
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    separator = max(separators, key=lambda mark: sum(mark in line for line in bare))
    if sum(separator in line for line in bare) < len(lines) / 2 < sum(" " in line.strip() for line in bare):
        separator, lines = " ", [line.strip() for line in lines]
    try:
        rows = list(csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise FileError(f"The gene list {path} cannot be read as a table: {error}. {_SAVE_AS}") from None
    if rows and sum(line.count('"') for line in lines) % 2 and "\n" in rows[-1][-1]:
        start = listing(rows[-1][-1].split("\n")[:1])
        raise FileError(f"The gene list {path} has a quote before {start} that is never closed. Remove it.")
    cleaned = ([cell.strip().removeprefix("=").strip("\"' ") for cell in row] for row in rows)
    return [row for row in cleaned if any(row)]


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+(?:e[-+]?\d+)?", cell, re.IGNORECASE))


def _cannot_be_ids(column: list[str]) -> bool:
    """Tell row numbers and measurements."""
    numbers = [cell.removesuffix(".0") for cell in column if _is_number(cell)]
    if not all(cell.isdecimal() for cell in numbers):
        return True
    return len(numbers) > 1 and any(numbers == [str(i + first) for i in range(len(numbers))] for first in (0, 1))


def _split_heading(column: list[str], count_known: Counter) -> tuple[str, list[str]]:
    """Part a title and a header from the names. Any other first name stays, to be reported if it does not match."""
    unknown = list(takewhile(lambda cell: not (is_date(cell) or count_known([cell])), column[:5]))
    headers = [i + 1 for i, cell in enumerate(unknown) if _HEADER.fullmatch(cell)]
    start = headers[-1] if headers else len(list(takewhile(lambda cell: " " in cell, unknown)))
    return column[start - 1] if start else "", column[start:]
