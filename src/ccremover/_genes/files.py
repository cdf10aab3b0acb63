"""Read files of genes into rows of cells, as editors and spreadsheets save them."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zlib
from collections import Counter
from pathlib import Path

from .._errors import CcremoverError, FileError, listing
from .words import heads_genes

MAX_BYTES = 50_000_000
_SAVE_AS = "Save it as CSV UTF-8, or as plain text with one name a line."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_gmt(path: Path) -> bool:
    """Tell a file of named gene sets."""
    return ".gmt" in (suffix.lower() for suffix in path.suffixes)


def read_rows(path: Path) -> list[list[str]]:
    """Return the cells of a list, table or GMT file, without comments and empty rows."""
    lines = [line for line in _read_text(path).splitlines() if line.strip() and not _is_comment(line)]
    if not (rows := _split(lines, path)):
        raise CcremoverError(f"The gene list {path} holds no names. Put one name on each line.")
    return rows


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            raw = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise FileError(
            f"There is no file {path}. `gene_set` is 'go', 'core', a list of names, or the path of a file of names."
        ) from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise FileError(f"The gene list {path} cannot be read: it is damaged ({error}). Fetch it again.") from None
    except OSError as error:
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


def _split(lines: list[str], path: Path) -> list[list[str]]:
    """Split on the separator that most lines have outside quotes. Names hold no spaces, so those come last."""
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    separator = max("\t;," if is_gmt(path) else "\t;,|", key=lambda mark: sum(mark in line for line in bare))
    if lines and sum(separator in line for line in bare) < len(lines) / 2:
        width, count = Counter(len(line.split()) for line in bare).most_common(1)[0]
        if is_gmt(path) or (width > 1 and count > len(lines) / 2):
            # A table with spaces between its columns. Lines of another width are titles or free text.
            in_table = [is_gmt(path) or (len(x.split()) == width and not heads_genes(x.strip())) for x in bare]
            words = (re.findall(r'"[^"]*"|\S+', x) if split else [x] for x, split in zip(lines, in_table, strict=True))
            separator, lines = "\t", ["\t".join(row) for row in words]
    try:
        rows = list(csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise FileError(f"The gene list {path} cannot be read as a table: {error}. {_SAVE_AS}") from None
    if rows and sum(line.count('"') for line in lines) % 2 and "\n" in rows[-1][-1]:
        start = listing(rows[-1][-1].split("\n")[:1])
        raise FileError(f"The gene list {path} has a quote before {start} that is never closed. Remove it.")
    cleaned = ([cell.strip().removeprefix("=").strip("\"' ") for cell in row] for row in rows)
    return [row for row in cleaned if any(row)]
