"""Match gene names, in the forms that people have them, to the tables or to a list."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from .tables import SPECIES, Gene, lookup, spellings

# Cell Ranger pads the genome's name with underscores, which Seurat turns into dashes.
_GENOME = re.compile(r"(?:(GRCh\d+|hg\d\d|human)|GRCm\d+|mm\d\d|mouse)(?:[-.][^_]*_+|_+|-+)(?=.)", re.IGNORECASE)
_ENSEMBL = re.compile(r"(?<![A-Z0-9])ENS[A-Z]*G\d{11}(?!\d)")
# From `var_names_make_unique`, R's `make.unique`, and ids that were read as floats.
_SUFFIX = re.compile(r"[-.]\d+$")


class Name(NamedTuple):
    """A name without its genome prefix, its upper-case keys from the most literal down, and the prefix's species."""

    text: str
    keys: tuple[str, ...]
    species: str | None

    @property
    def kind(self) -> str:
        """The type of identifier."""
        if any(_ENSEMBL.fullmatch(key) for key in self.keys):
            return "Ensembl ids"
        return "Entrez ids" if self.keys and self.keys[-1].isdecimal() else "symbols"


def parse(values: Iterable[object]) -> list[Name]:
    """Parse names. Missing and blank ones get no keys, and so match nothing."""
    names = []
    for value in values:
        text, species = value.decode() if isinstance(value, bytes) else "" if pd.isna(value) else str(value), None
        text = text.strip()
        if prefix := _GENOME.match(text):
            text, species = text[prefix.end() :], "human" if prefix[1] else "mouse"
        upper = text.upper()
        stem = found[0] if (found := _ENSEMBL.search(upper)) else _SUFFIX.sub("", upper)
        names.append(Name(text, tuple(dict.fromkeys(filter(None, (upper, stem)))), species))
    return names


def _find(name: Name, species: str) -> Gene | None:
    table = lookup(species)
    for key in name.keys:
        if key in table:
            return table[key]
    return None


def detect_species(names: Sequence[Name]) -> str:
    """Choose the species that explains the most names. Most symbols fit both, so exact letter case counts again."""
    return max(SPECIES, key=lambda s: sum((_find(name, s) is not None) + (name.text in spellings(s)) for name in names))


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


def match_list(names: Sequence[Name], genes: Sequence[Gene | None], wanted: Sequence[Name]) -> list[list[int]]:
    """Return, for each wanted name, the positions of the names that it stands for.

    The same spelling wins, as some species have genes that differ only in case. Then comes any case, and
    then any other name that the bundled tables have for the gene.
    """
    present = {name.text.upper() for name in names}
    exact, loose, by_gene = defaultdict(list), defaultdict(list), defaultdict(list)
    for i, (name, gene) in enumerate(zip(names, genes, strict=True)):
        # In an unknown species "X-1" may be a gene of its own, so it is a repeat only beside an "X".
        is_repeat = name.keys and (name.keys[-1] in present or name.kind != "symbols" or gene)
        for key in name.keys if is_repeat else name.keys[:1]:
            loose[key].append(i)
        for text in {name.text, _SUFFIX.sub("", name.text) if is_repeat else name.text}:
            exact[text].append(i)
        if gene:
            by_gene[gene.symbol.upper()].append(i)
    matches = []
    for name, gene in zip(wanted, resolve(wanted, None), strict=True):
        key = name.keys[0 if name.kind == "symbols" else -1]
        found = exact.get(name.text) or loose.get(key) or (by_gene[gene.symbol.upper()] if gene else [])
        matches.append([i for i in found if name.species is None or names[i].species in {None, name.species}])
    return matches
