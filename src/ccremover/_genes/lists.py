"""Find the genes and their phases in a table of text.

The rule: every name that matches a gene counts, wherever it stands, unless a header marks other columns as those of
the genes. Sentences and columns of numbers hold no names. Any match that this passes over is reported.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, takewhile

from .._errors import CcremoverError, listing
from .index import GeneIndex
from .words import as_phase, heads_genes, is_date, is_number, looks_like_name

MAX_GMT_SETS = 10
_BETWEEN_WORDS, _WITHIN_WORD = re.compile(r"[\s,;|]+"), re.compile(r"""[:/=()\[\]{}"']+""")


@dataclass
class GeneList:
    """Names, each with its phase or None, and the matching names that were not taken."""

    entries: list[tuple[str, str | None]] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def from_gmt(rows: Sequence[list[str]], sets: Sequence[str] | None) -> GeneList:
    """Join the chosen sets of a GMT file, in which a row is a set's name, its description and its genes."""
    names = [row[0] for row in rows]
    unknown = [name for name in sets or () if name not in names]
    if unknown or (sets is None and len(rows) > MAX_GMT_SETS):
        likely = sorted(names, key=lambda name: not re.search("cycle|g2.?m|e2f|mito[st]", name, re.IGNORECASE))
        cause = f"no set {listing(unknown)}" if unknown else f"{len(rows):,} gene sets, which would all be joined"
        raise CcremoverError(
            f"The GMT file holds {cause}. Choose some with `sets=[...]`, or `--sets` on the command line, from: "
            f"{listing(likely)}."
        )
    chosen = [row for row in rows if sets is None or row[0] in sets]
    entries = [(name, as_phase(row[0])) for row in chosen for name in row[2:] if name]
    return GeneList(entries, [description for row in chosen for description in row[1:2]])


def from_table(rows: Sequence[list[str]], index: GeneIndex) -> GeneList:
    """Read the rows of a list or a table."""
    rows = [_part_label(row) for row in rows]
    rows = [[cell] for cell in rows[0] if cell] if len(rows) == 1 else rows
    reader = _Reader(chain.from_iterable(rows), index)
    n_leading, header = _find_header(rows, reader)
    body = rows[n_leading:]
    columns = [[row[j] for row in body if j < len(row) and row[j]] for j in range(max(map(len, rows), default=0))]
    matching = {j for j, column in enumerate(columns) if any(map(reader.has_match, column))}
    numeric = {j for j, column in enumerate(columns) if sum(map(is_number, column)) > len(column) / 2}
    headed = {j for j, cell in enumerate(header) if heads_genes(cell) or reader.phase(cell) is not None} & matching
    # Row numbers and scores would pass for Entrez ids.
    never = {j for j in numeric if len(columns) > 1 and _cannot_be_ids(columns[j])}
    chosen = (headed - never) or set(range(len(columns))) - never
    if (chosen - numeric) & matching:
        chosen -= {j for j in numeric if not "".join(header[j : j + 1]).lower().startswith("entrez")}

    found = GeneList()
    if len(ids := chosen & numeric & matching) > 1:
        found.doubts.append(f"{len(ids)} columns of numbers were read as Entrez ids. Head only those of genes 'gene'.")
    for j in set(range(len(columns))) - chosen:
        like_ids = j not in never and sum(map(reader.has_match, columns[j])) > len(columns[j]) / 2
        found.passed_over += reader.mentions(cell for cell in columns[j] if like_ids or not is_number(cell))
    above: dict[int, str | None] = {}  # The phase that heads each column so far.
    for i, row in enumerate(rows):
        labels = {j: phase for j, cell in enumerate(row) if (phase := reader.phase(cell)) is not None}
        cells = {j: cell for j, cell in enumerate(row) if cell and j in chosen and j not in labels}
        has_match = i >= n_leading and any(map(reader.has_match, cells.values()))
        if labels and not has_match:
            alone = sum(map(bool, row)) == 1 and 0 in labels
            above |= dict.fromkeys(chosen, labels[0]) if alone else labels
        if i < n_leading:
            found.passed_over += filter(index.has_spelling, reader.mentions(row))
            continue
        # Where a row is one gene, its other names need not match too.
        is_found = has_match and header and not above.keys() & chosen
        beside = next(iter(labels.values())) if len(labels) == 1 else None
        for j, cell in cells.items():
            if reader.has_match(cell):
                reader.read(cell, above.get(j) if beside is None else beside, found, alone=sum(map(bool, row)) == 1)
            elif not is_found and (j in matching or not matching or looks_like_name(cell)):
                found.entries.append((cell, None))
    return found


def _part_label(row: list[str]) -> list[str]:
    """Give the phase of a row such as "S: PCNA, MCM2" a cell of its own."""
    label, colon, rest = row[0].partition(":")
    return [label, rest.strip(), *row[1:]] if colon and as_phase(label) is not None else row


class _Reader:
    """Splits the cells of a table into names, knowing which of them match a gene."""

    def __init__(self, cells: Iterable[str], index: GeneIndex) -> None:
        self._index, distinct = index, list(dict.fromkeys(cells))
        words = [word for cell in distinct for word in _BETWEEN_WORDS.split(cell)]
        parts = [part for word in words for part in _WITHIN_WORD.split(word)]
        self._known: Mapping[str, object] = index.find([*distinct, *words, *parts])
        # Flies have a gene called S. It is a phase only beside the name of a phase that is no gene.
        self._has_phases = any(as_phase(text) is not None and text not in self._known for text in (*distinct, *parts))

    def phase(self, text: str) -> str | None:
        """Return the phase that a cell or a word names, if it does."""
        return as_phase(text) if self._has_phases else None

    def _words(self, cell: str) -> list[str]:
        if cell in self._known:
            return [cell]
        words = []
        for word in _BETWEEN_WORDS.split(cell):
            parts = _WITHIN_WORD.split(word)
            words += parts if word not in self._known and any(part in self._known for part in parts) else [word]
        return [word for word in words if word]

    def _matches(self, cell: str) -> list[str]:
        words = self._words(cell)
        numbers_count = all(map(is_number, words))
        return [w for w in words if w in self._known and self.phase(w) is None and (numbers_count or not is_number(w))]

    def mentions(self, cells: Iterable[str]) -> list[str]:
        """Return the matches, but for plain words such as "set" in a sentence."""
        return [
            word
            for cell in cells
            for word in self._matches(cell)
            if word == cell or self._index.has_spelling(word) or not (word.isalpha() and word.islower())
        ]

    def has_match(self, cell: str) -> bool:
        """Tell whether a cell names a gene of the data."""
        return bool(self.mentions([cell]) or (self._matches(cell) and not self.is_sentence(cell)))

    def is_sentence(self, cell: str) -> bool:
        """Tell a title or a description from several names in one cell."""
        words = self._words(cell)
        like_names = sum(word in self._known or looks_like_name(word) for word in words)
        return len(words) > 1 and like_names <= len(words) / 2

    def read(self, cell: str, phase: str | None, found: GeneList, *, alone: bool) -> None:
        """Add a cell's names to a list. A line may also be a name with its description, or "Up: PCNA MCM2"."""
        start, colon, rest = cell.partition(":")
        if colon and cell not in self._known and not self.has_match(start):
            cell = rest.strip()
        words, matches = self._words(cell), set(self._matches(cell))
        if self.is_sentence(cell):
            found.passed_over += self.mentions([cell])
            is_name = alone and (self._index.has_spelling(words[0]) or looks_like_name(words[0]))
            words = words[:1] if is_name and words[0] in matches else []
        if len(labels := [label for word in words if (label := self.phase(word)) is not None]) == 1:
            phase = labels[0]
        found.entries += [(w, phase) for w in words if w in matches or not (is_number(w) or self.phase(w) is not None)]


def _find_header(rows: Sequence[list[str]], reader: _Reader) -> tuple[int, list[str]]:
    """Return the number of rows of title and header, and the header if there is one over several columns."""

    def has_heading(row: list[str]) -> bool:
        return any(heads_genes(cell) and not reader.has_match(cell) and (cell != "0" or row is rows[0]) for cell in row)

    def is_title(row: list[str]) -> bool:
        return " " in row[0] and not is_date(row[0]) and not any(map(reader.has_match, row))

    def lists_genes(row: list[str]) -> bool:
        return any(reader.has_match(cell) and not reader.is_sentence(cell) for cell in row)

    before = list(takewhile(lambda row: has_heading(row) or not lists_genes(row), rows))
    if not (headings := [i for i, row in enumerate(before) if has_heading(row)]):
        return len(list(takewhile(is_title, before))), []
    header, below = rows[headings[-1]], rows[headings[-1] + 1 :]
    if {len(row) for row in below} == {len(header) + 1} and all(row[0].isdecimal() for row in below):
        header = ["", *header]  # R leaves the column of row numbers without a heading.
    return headings[-1] + 1, header if any(header[1:]) else []


def _cannot_be_ids(column: list[str]) -> bool:
    """Tell row numbers and measurements."""
    numbers = [cell.removesuffix(".0") for cell in column if is_number(cell)]
    if not all(cell.isdecimal() for cell in numbers):
        return True
    return len(numbers) > 1 and any(numbers == [str(i + first) for i in range(len(numbers))] for first in (0, 1))
