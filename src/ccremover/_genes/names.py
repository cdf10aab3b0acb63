"""Match gene names, in the forms that people have them, to the bundled tables."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from .tables import MAIN_SPECIES, SPECIES, Gene, any_species, lookalikes, lookup, spellings

# Cell Ranger pads the genome's name with underscores, which Seurat turns into dashes.
GENOME = re.compile(r"(?:(GRCh\d+|hg\d\d|human)|GRCm\d+|mm\d\d|mouse)(?:[-.][^_]*_+|_+|-+)(?=.)", re.IGNORECASE)
_ENSEMBL = re.compile(r"(?<![A-Z0-9])ENS[A-Z]*G\d{11}(?!\d)")
_OWN_IDS = re.compile(
    r"(?P<FlyBase>FBGN\d{7})|(?P<WormBase>WBGENE\d{8})|(?P<locus>AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC](?:-[A-Z])?)"
)
# From `var_names_make_unique`, R's `make.unique`, and ids that were read as floats.
SUFFIX = re.compile(r"[-.]\d+$")
# Up to this share of a species' matches may be another's names in another letter case.
BY_ACCIDENT = 0.02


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
        if self.keys and (found := _OWN_IDS.fullmatch(self.keys[-1])):
            return f"{found.lastgroup} ids"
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
    if name.numbered or name.text in lookalikes(species):
        return None
    table = lookup(species)
    for key in name.keys:
        if key in table:
            # The repeat of another gene, made unique.
            return None if key != name.keys[0] and SUFFIX.sub("", name.text) in lookalikes(species) else table[key]
    return None


def detect_species(names: Sequence[Name], among: Sequence[str] = SPECIES) -> str:
    """Choose the species that explains the most names. Most symbols fit several, so exact letter case counts again.

    Case alone decides only between human and mouse, as any list may have been put into lower or upper case. Another
    species must explain more names than those, and not by a single accident.
    """
    known = any_species()
    named = [name for name in names if not (name.numbered or known.isdisjoint(name.keys))]
    found = {s: {name for name in named if _find(name, s)} for s in among}
    scores = {s: len(found[s]) + sum(name.text in spellings(s) for name in found[s]) for s in among}
    main = max(MAIN_SPECIES, key=scores.__getitem__)

    def explains_more(species: str) -> bool:
        gain, own = len(found[species]) - len(found[main]), found[species] - found[main]
        is_sure = any(name.kind != "symbols" or name.text in spellings(species) for name in own)
        return gain > (0 if is_sure else BY_ACCIDENT * len(found[main]))

    return max((s for s in among if s == main or explains_more(s)), key=scores.__getitem__)


def resolve(names: Sequence[Name], species: str | None, among: Sequence[str] = SPECIES) -> list[Gene | None]:
    """Find each name's gene. Unless a species is given, a human or mouse prefix or id decides for its own gene."""
    if species is not None:
        return [_find(name, species) if name.species in {None, species} else None for name in names]
    main, known = detect_species(names, among), any_species()

    def find(name: Name) -> Gene | None:
        if (gene := _find(name, name.species or main)) or name.kind == "symbols":
            return gene
        return next(filter(None, (_find(name, other) for other in MAIN_SPECIES)), None)

    return [None if known.isdisjoint(name.keys) else find(name) for name in names]


def describe_matches(names: Sequence[Name], genes: Sequence[Gene | None]) -> str:
    """Say what was detected, such as "human symbols"."""
    kinds = Counter(f"{gene.species} {name.kind}" for name, gene in zip(names, genes, strict=True) if gene)
    return " and ".join(kind for kind, _ in kinds.most_common())
