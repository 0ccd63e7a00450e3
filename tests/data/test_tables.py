"""Files of numbers, as people save them."""

import codecs

import numpy as np
import pandas as pd
import pytest
import torch

import torch_robot as tr
from tests.optional import given, st
from tests.reference import seeds
from torch_robot import _memory
from torch_robot.data.writing import write_csv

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
    monkeypatch.setattr(_memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(_memory, "free_bytes", lambda device: 10)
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


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n,2.5,\n1,2,3\n4,5,6\n", "line 2, column 'a'"),
        ("a,b,c\n1.5,NA,\n1,2,3\n4,5,6\n", "line 2, column 'b'"),
        ("a\n<0.01\n<0.01\n0.5\n0.7\n", "line 2.*not a number"),
        ("<0.01\n0.5\n0.7\n", "line 1.*not a number"),
        ("a,b\n1.5,2.5\n#####,4.5\n3,5.5\n", "line 3.*not a number"),
        ("a b\n##### 4.5\n1.5 2.5\n3 5.5\n", "line 2.*not a number"),
        ("a\n1.5\n#####\n3\n", "line 3.*not a number"),
        ("id,v\n1_1,2.5\n1_2,3.5\n", "'1_1' is not a number"),
        ("My data\n1,5\n2,25\n3,7\n", "ambiguous"),
        ("a;b\n1.250;850\n3.750;12\n", "ambiguous"),
    ],
)
def test_no_row_is_dropped_or_misread_in_silence(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


@pytest.mark.parametrize(
    ("content", "numbers", "logged"),
    [
        ('"a" "b"\n"1" 1.5 2.5\n"2" 3.5 4.5\n', [[1.5, 2.5], [3.5, 4.5]], "to name the rows"),
        ("0\n1.5\n2.5\n", [[1.5], [2.5]], "read as names"),
        ("0,1,2\n255,3,7\n9,8,7\n", [[255, 3, 7], [9, 8, 7]], "read as names"),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]], "read as data"),
        ("400,410,420\n0.11,0.12,0.13\n", [[0.11, 0.12, 0.13]], "read as names"),
        ("a,b\nkg,m\n1,2\n3,4\n", [[1, 2], [3, 4]], "line 2 has no numbers"),
    ],
)
def test_guesses_are_logged(load, caplog, content, numbers, logged):
    caplog.set_level("INFO", "torch_robot")
    assert load(content) == numbers
    assert logged in caplog.text


def test_an_endless_line_is_refused(load):
    with pytest.raises(ValueError, match="line 1: it is longer than the limit"):
        load("1," * 2**23 + "1")


MIXED = pd.DataFrame(
    {
        "name": ["Smith, J; Jr", "#1 fan", "Zoë", "None"],
        "age": [34, 51, 29, 40],
        "income": [1250.5, np.nan, -0.25, 7.0],
        "member": [True, False, True, True],
        "zip": ["02134", "10001", "10001", "94103"],
    }
)
TABLE_WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv with an index": lambda frame, path: frame.to_csv(path),
    "German csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", index=False),
    "tsv in UTF-16": lambda frame, path: frame.to_csv(path, sep="\t", encoding="utf-16"),
    "R": lambda frame, path: frame.to_csv(path, sep=" ", index_label=False, na_rep="NA", quoting=2),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("form", TABLE_WRITERS)
def test_mixed_tables_come_back_as_written(tmp_path, form, caplog):
    TABLE_WRITERS[form](MIXED, path := tmp_path / "table.xlsx")
    pd.testing.assert_frame_equal(tr.data.read_table(path, missing="drop"), MIXED.dropna())
    assert "Dropped 1 of the 4 rows" in caplog.text
    chosen = ["member", "age"]
    pd.testing.assert_frame_equal(tr.data.read_table(path, columns=chosen), MIXED[chosen])
    with pytest.raises(ValueError, match=r"(line [35]|row 1), column 'income'.*missing=\"drop\""):
        tr.data.read_table(path)
    with pytest.raises(ValueError, match=r"columns has \['Age'\]"):
        tr.data.read_table(path, columns=["Age"])


@pytest.mark.parametrize(
    ("content", "table"),
    [
        ("5.1,setosa\n4.9,virginica\n", {0: [5.1, 4.9], 1: ["setosa", "virginica"]}),
        (
            "sex,class\nmale,crew\nfemale,first\n",
            {"sex": ["male", "female"], "class": ["crew", "first"]},
        ),
        ("city\nNew York\nSan Jose\n", {"city": ["New York", "San Jose"]}),
        ("rooms,x\n1,1\n4+,2\n4+,3\n2,4\n", {"rooms": ["1", "4+", "4+", "2"], "x": [1, 2, 3, 4]}),
        (
            "day;x\n1.2.2020;1.250,5\n3.4.2021;2\n",
            {"day": ["1.2.2020", "3.4.2021"], "x": [1250.5, 2]},
        ),
        ("#,kind\n1,a\n2,b\n", {"#": [1, 2], "kind": ["a", "b"]}),
        ("# x,y\n1,2.5\n2,3.5\n", {"x": [1, 2], "y": [2.5, 3.5]}),
        (
            "land,1990,1991\nPeru,1.5,2\nChad,3,4\n",
            {"land": ["Peru", "Chad"], "1990": [1.5, 3], "1991": [2, 4]},
        ),
    ],
)
def test_headers_and_kinds_of_columns(tmp_path, content, table):
    (path := tmp_path / "t.csv").write_text(content)
    assert tr.data.read_table(path).to_dict("list") == table


@pytest.mark.parametrize("cell", ["<0.01", "#DIV/0!", "1_1", "abc", "inf"])
def test_a_spoilt_number_does_not_turn_its_column_into_text(tmp_path, cell):
    (path := tmp_path / "t.csv").write_text(f"kind,x\na,1.5\nb,{cell}\na,2.5\nb,3\n")
    with pytest.raises(ValueError, match=r"line 3, column 'x'.*not a number"):
        tr.data.read_table(path, missing="drop")


@pytest.mark.parametrize("form", ["xlsx", "parquet"])
def test_a_damaged_table_is_called_so(tmp_path, form):
    TABLE_WRITERS[form](MIXED, path := tmp_path / "table.xlsx")
    with pytest.raises(ValueError, match="read_table"):
        tr.data.load(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        tr.data.read_table(path)


@pytest.mark.parametrize("text", ["=1+1", "+1+1", "-1+1", "@SUM(A1)", " =1", "\t=1"])
def test_no_text_is_written_as_a_formula(tmp_path, text):
    write_csv(path := tmp_path / "rows.csv", ["name", "size"], [[text, -1.5]])
    assert pd.read_csv(path).iloc[0].tolist() == [f"'{text}", -1.5]
