import gzip

import anndata as ad
import pandas as pd
import pytest
from helpers import refused

import ccremover as ccr

DATA = ["TOP2A", "ALB", "SEPT2", "PCNA", "INS", "MKI67", "ACTB", "CDK1", "NAT2"]
WANTED = ["TOP2A", "SEPT2", "PCNA", "MKI67"]
LIST = "\n".join(WANTED) + "\n"
TABLE = "gene,phase,score\nTOP2A,G2M,1.5\nSEPT2,G2M,2\nPCNA,S,10\nMKI67,G2M,983\n"


@pytest.fixture
def adata():
    return ad.AnnData(var=pd.DataFrame(index=DATA))


def flagged(adata, path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    ccr.annotation.mark_cell_cycle_genes(adata, gene_set=path)
    return list(adata.var_names[adata.var["cell_cycle"]])


LAYOUTS = {
    "list.txt": LIST,
    "header.txt": "Gene symbol\n" + LIST,
    "title.txt": "Gènes du cycle, mars 2024\n\nsymbol\n" + LIST,
    "two headers.csv": "Table_S1,,\n" + TABLE,
    "comment.txt": "# made by us\n" + LIST,
    "blank lines.txt": "\n\n" + LIST.replace("\n", "\n \n"),
    "spaces.txt": "".join(f"  {name}\u00a0\t\n" for name in WANTED),
    "quotes.txt": "".join(f'"{name}"\n' for name in WANTED),
    "single quotes.txt": "".join(f"'{name}',\n" for name in WANTED),
    "repeats.txt": "\n".join(WANTED[::-1] * 2),
    "one row.csv": ", ".join(WANTED),
    "one row of words.txt": " ".join(WANTED),
    "rows.txt": "TOP2A SEPT2\nPCNA MKI67\n",
    "table.csv": TABLE,
    "table.tsv": TABLE.replace(",", "\t"),
    "semicolons.csv": "sep=;\n" + TABLE.replace(",", ";").replace(".", ","),
    "titled.csv": "Table S1: cycle genes,,\n,,\n" + TABLE + ",,\n",
    "from R.csv": '"","x"\n' + "".join(f'"{i + 8}","{name}"\n' for i, name in enumerate(WANTED)),
    "from pandas.csv": ",0\n" + "".join(f"{i},{name}\n" for i, name in enumerate(WANTED)),
    "two lists.csv": "S,G2M\nPCNA,TOP2A\n,SEPT2\n,MKI67\n",
    "named partners.csv": "gene,partner\nTOP2A,ALB\nSEPT2,INS\nPCNA,ACTB\nMKI67,CDK1\n",
    "described.csv": "name,symbol\n" + "".join(f'"a gene; with, marks",{name}\n' for name in WANTED),
    "formulas.csv": "".join(f'="{name}"\n' for name in WANTED),
    "entrez.csv": ",id\n1,7153\n2,4735\n3,5111\n4,4288\n",
    "set.gmt": "CYCLE\tCDK1\t" + "\t".join(WANTED) + "\t\n",
    "sets.gmt": "S\t\tPCNA\nG2M\tlate, or mitotic\tTOP2A\tSEPT2\tMKI67\n",
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")],
)
def test_every_way_of_saving_gives_the_same_flags(adata, tmp_path, name, encoding, newline):
    assert flagged(adata, tmp_path / name, LAYOUTS[name].replace("\n", newline).encode(encoding)) == WANTED


def test_gzip_and_a_path_as_text(adata, tmp_path):
    assert flagged(adata, tmp_path / "list.txt.gz", gzip.compress(LIST.encode())) == WANTED
    ccr.annotation.mark_cell_cycle_genes(adata, gene_set=str(tmp_path / "list.txt.gz"), key_added="again")
    assert adata.var["again"].sum() == 4


@pytest.mark.parametrize("date", ["2-Sep", "02-Sep", "Sep-02", "2. Sep", "9/2/2024", "2024-09-02 00:00:00", "45537"])
@pytest.mark.parametrize("first", [True, False])
def test_excel_dates_are_pointed_out(adata, tmp_path, date, first):
    names = [date, "TOP2A", "PCNA"] if first else ["TOP2A", "PCNA", date]
    with pytest.warns(ccr.CcremoverWarning, match=f"'{date}' look like dates.*septins"):
        assert flagged(adata, tmp_path / "list.csv", "\n".join(names)) == ["TOP2A", "PCNA"]


@pytest.mark.parametrize("start", ["BUB1", "SMG1", "gene\nBUB 1"])
def test_a_first_name_that_does_not_match_is_reported(adata, tmp_path, start):
    with pytest.warns(ccr.CcremoverWarning, match=f"1 of the 5 names.*'{start.splitlines()[-1]}'"):
        assert flagged(adata, tmp_path / "list.txt", f"{start}\n{LIST}") == WANTED


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("empty.txt", b"\n", "holds no names"),
        ("book.xlsx", b"PK\x03\x04rest", "Excel workbook.*CSV UTF-8"),
        ("data.bin", b"abcdefgh\x00ijklmnop", "binary file"),
        ("cut.txt", LIST.encode("utf-16")[:-1], "cut off"),
        ("cut.txt.gz", gzip.compress(LIST.encode(), mtime=0)[:-9], "cannot be read"),
        ("open.csv", b'TOP2A\n"PCNA\nMKI67\n', "quote before 'PCNA' that is never closed"),
        ("other.txt", b"stg\ncycB\n", "None of the 2 names.*'stg'.*'TOP2A'"),
        ("scores.csv", b"phase,score\nS,1.5\nS,983\n", "None of the"),
        ("unclear.csv", b"first,second\nTOP2A,ALB\nPCNA,INS\n", "several columns of genes.*'first', 'second'"),
        ("many.gmt", b"".join(b"SET%d\t\tTOP2A\n" % i for i in range(50)), "50 gene sets"),
    ],
)
def test_unusable_files(adata, tmp_path, name, content, message):
    with refused(adata, message):
        flagged(adata, tmp_path / name, content)
