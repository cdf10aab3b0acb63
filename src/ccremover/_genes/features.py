"""Tell what the columns of a matrix are: genes or other features, and of which species."""

import re
from collections.abc import Sequence

import numpy as np

from .._types import Array
from .names import GENOME, are_positions
from .tables import MAIN_SPECIES, spellings

# chr1:100-200, also as Signac and others spell it, and 1:100-200 or GL000194.1:100-200.
_REGION = re.compile(r"(?:\S+:|(?:\S+_)?chr[^\s:-]+[-_])\d+[-_]\d+", re.IGNORECASE)
_GENE_TYPE = re.compile(r"gene[ _]?expression|gex", re.IGNORECASE)
_OTHER_TYPE = re.compile(r".*(?:antibod|capture|crispr|guide|peak).*|adts?|hto|atac|proteins?|custom", re.IGNORECASE)
_ENSEMBL_SPECIES = re.compile(r"ENS(MUS)?G\d{11}")


def are_regions(names: Sequence[str]) -> Array:
    """Tell the names of stretches of the genome, as peaks have."""
    return np.array([len(name) > 6 and bool(_REGION.fullmatch(name)) for name in names], bool)


def other_types(labels: Sequence[str]) -> list[str]:
    """Return those feature types that are not genes. Some tools keep biotypes such as "lncRNA" under the same name."""
    if any(map(_GENE_TYPE.fullmatch, labels)):
        return [label for label in labels if label.strip() and not _GENE_TYPE.fullmatch(label)]
    return [label for label in labels if _OTHER_TYPE.fullmatch(label)]


def species_of(names: Sequence[str]) -> Array:
    """Return each name's index in `MAIN_SPECIES` where a prefix, an id or its spelling shows it, and otherwise -1."""
    human, mouse = map(spellings, MAIN_SPECIES)
    numbered = are_positions(names)

    def species(name: str) -> int:
        if prefix := GENOME.match(name):
            return 0 if prefix[1] else 1
        if name.startswith("ENS") and (found := _ENSEMBL_SPECIES.match(name)):
            return 1 if found[1] else 0
        if (name in human) == (name in mouse) or (numbered and name.isdecimal()):
            return -1
        return int(name in mouse)

    return np.array([species(name) for name in names], np.intp)
