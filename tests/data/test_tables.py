"""Files of numbers, as people save them."""

import codecs

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_robot as tr
from tests.reference import seeds
from torch_robot.data import memory

TRUTH = [[34, 1250.5, -0.25], [51, 980, 1e-3], [29, 20310.75, 7]]
CLEAN = "34,1250.5,-0.25\n51,980,1e-3\n29,20310.75,7\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER = "age,income,größe\n"
SAME = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": (HEADER + CLEAN).replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": (HEADER + CLEAN).encode("cp1252"),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": "sep=;\nage;income, net;x\n" + GERMAN,
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "aligned": "  34   1250.5  -0.25\n  51    980     1e-3\n  29  20310.75  7",
    "title and empty rows": "Survey of 2024,,\n2024\n" + HEADER + CLEAN.replace("\n", "\n,,\n\n"),
    "comments": "# made in 2024, by 3, of 7\n" + CLEAN,
    "thousands": CLEAN.replace("1250.5", '"1,250.5"').replace("20310", "20 310"),
    "German thousands": GERMAN.replace("1250", "1.250").replace("-0", "\u22120"),
    "last delimiter": CLEAN.replace("\n", ",\n"),
    "pandas": pd.DataFrame(TRUTH).to_csv(),
    "pandas without an index": pd.DataFrame(TRUTH).to_csv(index=False),
    "R": '"","a","b","c"\n' + "".join(f'"car {k}",{row}\n' for k, row in enumerate(CLEAN.split())),
}


@pytest.fixture
def load(tmp_path):
    def write_and_load(content):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tr.data.load(tmp_path / "t.csv").tolist()

    return write_and_load


@pytest.mark.parametrize("form", SAME)
def test_loads_as_the_clean_table(load, form):
    assert load(SAME[form]) == TRUTH


@pytest.mark.parametrize(
    ("content", "numbers"),
    [
        ("height\n1,75\n1,8\n2\n", [[1.75], [1.8], [2]]),
        ("1,05\n2,5\n", [[1.05], [2.5]]),
        ("a,b\n1,75\n1,8\n", [[1, 75], [1, 8]]),
        ("0,1\n2,3\n", [[0, 1], [2, 3]]),
        ("1.500\n2.250\n", [[1.5], [2.25]]),
        ("x,flag\n1.5,True\n2,FALSE\n", [[1.5, 1], [2, 0]]),
    ],
)
def test_narrow_tables(load, content, numbers):
    assert load(content) == numbers


@given(seeds, st.sampled_from(",;\t "), st.sampled_from(".,"), st.booleans())
def test_what_pandas_writes(load, seed, delimiter, mark, header):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(rng.integers(2, 9), rng.integers(2, 5))) * 10.0 ** rng.integers(-9, 9)
    frame = pd.DataFrame(table).add_prefix("x")
    assert (
        load(frame.to_csv(sep=delimiter, decimal=mark, header=header, index=False))
        == table.tolist()
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + CLEAN.replace("980", ""), "line 3, column 'income': '' is a missing value"),
        (CLEAN.replace("1250.5", "NA"), "line 1, column 2: 'NA' is a missing value"),
        (CLEAN.replace("-0.25", ""), "line 1, column 3: '' is a missing value"),
        (CLEAN.replace("51", "#N/A"), "line 2, column 1: '#N/A' is a missing value"),
        (CLEAN.replace("980", "nan"), "line 2, column 2: 'nan' is a missing value"),
        (CLEAN + "Total,1,2\n", "line 4, column 1: 'Total' is not a number"),
        (CLEAN.replace("980", "$980"), r"'\$980' is not a number"),
        (CLEAN.replace("980", "980,5"), "line 2: it has 4 cells"),
        (GERMAN.replace("980", "9.8"), "'9.8' does not fit the decimal mark ','"),
        ("1\t2,500\n3\t4,250\n", "line 1: the comma in '2,500' may mark decimals or thousands"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "4 cells under 2 names"),
        (HEADER, "no row of numbers"),
        ("", "no row of numbers"),
        (b"\x89PNG\r\n", "is one image"),
    ],
)
def test_the_cause_is_named(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


WRITERS = {
    "a.npy": lambda path: np.save(path, TRUTH),
    "a.npz": lambda path: np.savez_compressed(path, table=TRUTH),
    "a.pt": lambda path: torch.save(torch.tensor(TRUTH, dtype=torch.float64), path),
    "a.tsv": lambda path: np.savetxt(path, TRUTH, delimiter="\t"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_formats_and_too_little_memory(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    assert tr.data.load(tmp_path / name).tolist() == TRUTH
    monkeypatch.setattr(memory, "free_bytes", lambda device: 10)
    with pytest.raises(ValueError, match=r"would take about.*Save a part.*Dataset"):
        tr.data.load(tmp_path / name)


def test_archives_that_are_not_one_array(tmp_path):
    np.savez(tmp_path / "two.npz", x=TRUTH, y=TRUTH)
    np.save(tmp_path / "objects.npy", np.array([{}]))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "two.npz").read_bytes()[:99])
    for name, message in (
        ("two.npz", r"holds 2 arrays \(x.npy, y.npy\)"),
        ("objects.npy", "holds Python objects"),
        ("cut.npz", "is damaged"),
    ):
        with pytest.raises(ValueError, match=message):
            tr.data.load(tmp_path / name)
