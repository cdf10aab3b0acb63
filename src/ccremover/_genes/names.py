"""Match gene names, in the forms that people have them, to the bundled tables."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from .tables import SPECIES, Gene, lookup, spellings

# Cell Ranger pads the genome's name with underscores, which Seurat turns into dashes.
GENOME = re.compile(r"(?:(GRCh\d+|hg\d\d|human)|GRCm\d+|mm\d\d|mouse)(?:[-.][^_]*_+|_+|-+)(?=.)", re.IGNORECASE)
_ENSEMBL = re.compile(r"(?<![A-Z0-9])ENS[A-Z]*G\d{11}(?!\d)")
# From `var_names_make_unique`, R's `make.unique`, and ids that were read as floats.
SUFFIX = re.compile(r"[-.]\d+$")


class Name(NamedTuple):
    """A name without its genome prefix, its upper-case keys from the most literal down, and the prefix's species."""

    text: str
    keys: tuple[str, ...]
    species: str | None
    numbered: bool = False  # A row number, which must not pass for an Entrez id.

    @property
    def kind(self) -> str:
        """The type of identifier."""
        if any(_ENSEMBL.fullmatch(key) for key in self.keys):
            return "Ensembl ids"
        return "Entrez ids" if self.keys and self.keys[-1].isdecimal() else "symbols"


def as_texts(values: Iterable[object]) -> list[str]:
    """Return values as text without outer spaces. Missing ones are empty."""

    def convert(value: object) -> str:
        return value.decode() if isinstance(value, bytes) else "" if pd.isna(value) else str(value)

    items = values.tolist() if hasattr(values, "tolist") else values
    return [(value if type(value) is str else convert(value)).strip() for value in items]


def are_positions(texts: Iterable[str]) -> bool:
    """Tell AnnData's default names, also filtered or beside a few real names, from Entrez ids.

    Many Entrez ids run to six digits, and they fill only a small part of their range.
    """
    stems = (SUFFIX.sub("", text) for text in texts if text[:1].isdecimal())
    numbers = sorted(int(stem) for stem in stems if stem.isdecimal())
    if len(numbers) < 5:
        return False
    high = numbers[len(numbers) * 99 // 100]
    return high < 2 * len(numbers) or (len(numbers) > 50 and high < 70_000)


def parse(texts: Iterable[str], *, numbered: bool = False) -> list[Name]:
    """Parse names. Blank ones get no keys, and so match nothing. With `numbered`, numbers are row numbers."""
    names = []
    for whole in texts:
        text, species = whole, None
        if prefix := GENOME.match(text):
            text, species = text[prefix.end() :], "human" if prefix[1] else "mouse"
        upper = text.upper()
        stem = found[0] if (found := _ENSEMBL.search(upper)) else SUFFIX.sub("", upper)
        keys = tuple(dict.fromkeys(filter(None, (upper, stem))))
        names.append(Name(text, keys, species, numbered and stem.isdecimal()))
    return names


def _find(name: Name, species: str) -> Gene | None:
    table = lookup(species)
    for key in () if name.numbered else name.keys:
        if key in table:
            return table[key]
    return None


def detect_species(names: Sequence[Name]) -> str:
    """Choose the species that explains the most names. Most symbols fit both, so exact letter case counts again."""
    named = [name for name in names if not name.numbered]
    return max(SPECIES, key=lambda s: sum((_find(name, s) is not None) + (name.text in spellings(s)) for name in named))


def resolve(names: Sequence[Name], species: str | None) -> list[Gene | None]:
    """Find each name's gene. Unless a species is given, a prefix or an id decides for its own gene."""
    if species is not None:
        return [_find(name, species) if name.species in {None, species} else None for name in names]
    main = detect_species(names)
    other = next(s for s in SPECIES if s != main)
    return [
        _find(name, name.species or main) or (None if name.kind == "symbols" else _find(name, other)) for name in names
    ]


def describe_matches(names: Sequence[Name], genes: Sequence[Gene | None]) -> str:
    """Say what was detected, such as "human symbols"."""
    kinds = Counter(f"{gene.species} {name.kind}" for name, gene in zip(names, genes, strict=True) if gene)
    return " and ".join(kind for kind, _ in kinds.most_common())
