"""The bundled tables, which scripts/build_gene_tables.py makes."""

import csv
from functools import cache
from importlib.resources import files
from typing import NamedTuple

SPECIES = ("human", "mouse")


class Gene(NamedTuple):
    """A cell-cycle gene. The phase is "S" or "G2M" for a core marker, and otherwise empty."""

    species: str
    symbol: str
    phase: str


@cache
def spellings(species: str) -> dict[str, Gene]:
    """Map every symbol, retired symbol and id of a species' genes, as officially written, to its gene."""
    text = files(__package__).joinpath("data", f"{species}.tsv").read_text(encoding="utf-8")
    genes = {}
    for symbol, phase, *others in list(csv.reader(text.splitlines(), delimiter="\t"))[1:]:
        names = [symbol, *"|".join(others).split("|")]
        genes.update(dict.fromkeys(filter(None, names), Gene(species, symbol, phase)))
    return genes


@cache
def lookup(species: str) -> dict[str, Gene]:
    """Return `spellings` in upper case."""
    return {name.upper(): gene for name, gene in spellings(species).items()}
