"""What the readers of tables guess, what they log, and the arguments that override it."""

import pandas as pd
import pytest

import torch_robot as tr


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, reader=tr.data.read_table, **options):
        (tmp_path / "t.csv").write_text(text)
        return reader(tmp_path / "t.csv", **options)

    return write_and_read


@pytest.fixture(params=["load", "read_table"])
def numbers(read, request):
    reader = getattr(tr.data, request.param)
    return lambda text, **options: pd.DataFrame(read(text, reader, **options)).values.tolist()


def test_gaps_are_kept_in_every_type(read):
    text = "n,x,flag,word,day\n1,NA,true,a,2024-03-01\n,2.5,,,\n3,-,false,b,2024-03-03\n"
    table = read(text, missing="keep")
    assert table.dtypes[:3].tolist() == ["Int64", "float64", "boolean"]
    assert table.isna().sum().tolist() == [1, 2, 1, 1, 1]
    assert (table.n[2], table.x[1], table.day[2].day) == (3, 2.5, 3)
    with pytest.raises(ValueError, match='missing="keep"'):
        read(text)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([[7.125, "1,2"], [3.25, "2,5"]], [[7.125, 1.2], [3.25, 2.5]]),
        ([[7.125], ["7.125"], ["1,5"]], [[7.125], [7125], [1.5]]),
        ([[7.125], [1000], [1e-7]], [[7.125], [1000], [1e-7]]),
    ],
)
def test_a_stored_number_has_no_locale(tmp_path, rows, expected):
    pd.DataFrame(rows).add_prefix("c").to_excel(tmp_path / "t.xlsx", index=False)
    assert tr.data.read_table(tmp_path / "t.xlsx").values.tolist() == expected


def test_thousands_that_only_another_column_proves_are_logged(numbers, caplog):
    assert numbers("a;b\n7.125;1,2\n3.250;2,5\n") == [[7125, 1.2], [3250, 2.5]]
    assert "'7.125' is read as 7125" in caplog.text


@pytest.mark.parametrize(
    ("text", "value"), [("(0.25)", -0.25), ("0.25-", -0.25), ('"(1,250.5)"', -1250.5), ("(3)", -3)]
)
def test_negative_numbers_of_accountants(numbers, caplog, text, value):
    assert numbers(f"a,b\n1.5,2\n{text},3\n") == [[1.5, 2], [value, 3]]
    assert "line 3, column 'a'" in caplog.text


def test_grades_with_signs_stay_text(read):
    grades = ["1", "2-", "2+", "3", "1-", "2+"]
    assert read("grade,x\n" + "".join(f"{g},1.5\n" for g in grades)).grade.tolist() == grades


@pytest.mark.parametrize("units", ["-,-", "kg,-", "---,---", "\u2013,\u2013"])
def test_a_row_of_units_is_skipped(numbers, caplog, units):
    assert numbers(f"a,b\n{units}\n1.5,2\n4.5,3\n") == [[1.5, 2], [4.5, 3]]
    assert "line 2 has no numbers" in caplog.text


@pytest.mark.parametrize("text", ["a,b,notes\n1,2,\n3,4,\n", "a,notes,b\n1,,2\n3,,4\n"])
def test_an_empty_column_is_left_out(numbers, caplog, text):
    assert numbers(text) == [[1, 2], [3, 4]]
    assert "are empty, and are left out: 'notes'" in caplog.text


def test_a_column_that_is_empty_only_at_first_has_gaps(numbers):
    with pytest.raises(ValueError, match=r"line 2, column 'b'.*missing"):
        numbers("a,b,c\n" + "1,,2\n" * 3000 + "1,5,2\n")


def test_a_total_is_logged(read, caplog):
    assert len(read("region,loss\nnorth,10.5\nsouth,20.5\nTotal,31\n")) == 3
    assert "line 4: the last row is named 'Total'" in caplog.text


def test_a_footnote_is_logged_and_a_category_is_not(read, caplog):
    rows = "grade,x,y\naverage,1,2\ngood,3,4\naverage,5,6\n"
    read(rows)
    assert not caplog.text
    read(rows + "Source: a survey\n", missing="keep")
    assert "line 5: the last row has only 'Source: a survey'" in caplog.text


@pytest.mark.parametrize(
    "form",
    [
        "2024-03-{}",
        "{}/03/2024",
        "03/{}/2024",
        "{}.03.2024",
        "2024/03/{}",
        "{} Mar 2024",
        '"March {}, 2024"',
    ],
)
def test_dates(read, form):
    table = read("day,x\n" + "".join(f"{form.format(day)},1.5\n" for day in (10, 11, 12, 14)))
    assert table.day.tolist() == [pd.Timestamp(2024, 3, day) for day in (10, 11, 12, 14)]


def test_ambiguous_dates_stay_text(read, caplog):
    assert read("day,x\n01/02/2024,1\n03/02/2024,2\n").day.tolist() == ["01/02/2024", "03/02/2024"]
    assert "the day or the month may come first" in caplog.text


WORDS = "red,yes\nblue,no\nred,no\nblue,yes\n" * 5


@pytest.mark.parametrize(
    ("text", "header", "names", "rows"),
    [
        (WORDS, None, [0, 1], 20),
        (WORDS, True, ["red", "yes"], 19),
        ("colour,answer\n" + WORDS, None, ["colour", "answer"], 20),
        (("colour,answer\n" + WORDS) * 2, None, ["colour", "answer"], 41),
        ("ann,rome\nbob,oslo\n", False, [0, 1], 2),
        ("red,NA\nred,1.5\nblue,2.5\n", None, [0, 1], 3),
        ("5,3\n1,2\n4,9\n", True, ["5", "3"], 2),
        ("Survey\n5,3,7\n1,2,2\n4,9,1\n", True, ["5", "3", "7"], 2),
        ("# a,b\n1,2\n4,9\n", True, ["a", "b"], 2),
        ("a b\n1 2.5 3\n2 4.5 9\n", True, ["a", "b"], 2),
        ("400,410,420\n" + "0.5,0.6,0.7\n" * 5, False, [0, 1, 2], 6),
    ],
)
def test_header(read, text, header, names, rows):
    table = read(text, header=header, missing="keep")
    assert (list(table), len(table)) == (names, rows)


def test_header_of_a_tensor_and_of_files_that_have_none(read, tmp_path):
    assert read("5,3\n1,2\n", tr.data.load, header=True).tolist() == [[1, 2]]
    pd.DataFrame({"a": [1]}).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(ValueError, match="header has no use"):
        tr.data.read_table(tmp_path / "t.parquet", header=True)
    with pytest.raises(ValueError, match="header is for a table"):
        tr.data.load(tmp_path, header=True)
    with pytest.raises(TypeError, match="header must be True or False"):
        read("a\n1\n", header=0)


def test_a_parquet_index_that_is_also_a_column(tmp_path):
    table = pd.DataFrame({"key": ["a", "b"], "x": [1.5, None]})
    table.set_index("key", drop=False).to_parquet(path := tmp_path / "t.parquet")
    assert tr.data.read_table(path, missing="keep").equals(table)
    table.set_index(pd.Index([7, 2], name="key")).to_parquet(path)
    assert list(tr.data.read_table(path, missing="drop")) == ["key (index)", "key", "x"]
