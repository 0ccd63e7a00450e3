"""Tables with gaps are read whole, and a row that is skipped or filled up is logged."""

import numpy as np
import pandas as pd
import pytest

import torch_robot as tr
from tests.optional import given, st


@pytest.fixture
def rows(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "t.csv").write_text(text)
        return cells(tr.data.read_table(tmp_path / "t.csv", missing="keep", **options))

    return write_and_read


def cells(table):
    return table.astype(object).where(table.notna(), None).values.tolist()


@given(
    st.integers(0, 99),
    st.lists(st.sampled_from(["float", "integer", "word"]), min_size=2, max_size=4),
    st.sampled_from(",;\t|"),
    st.booleans(),
)
def test_a_table_that_pandas_wrote_comes_back(tmp_path, seed, kinds, delimiter, header):
    random = np.random.default_rng(seed)
    draws = {
        "float": lambda: random.normal(0, 50, 60).round(2),
        "integer": lambda: pd.array(random.integers(3000, size=60), "Int64"),
        "word": lambda: random.choice(["clerk", "New York", "a, b"], 60),
    }
    table = pd.DataFrame({f"{kind} {'abcd'[k]}": draws[kind]() for k, kind in enumerate(kinds)})
    gaps = random.random(table.shape) < random.choice([0.3, 0.8], len(kinds))
    gaps[[0, -1]] = False  # Empty rows at either end count as spacing.
    gaps[1 : 1 + len(kinds)] = np.eye(len(kinds), dtype=bool)
    table, decimal = table.mask(gaps), "," if delimiter == ";" else "."
    table.to_csv(tmp_path / "t.csv", index=False, header=header, sep=delimiter, decimal=decimal)
    found = tr.data.read_table(tmp_path / "t.csv", missing="keep", header=header)
    assert cells(found) == cells(table)


@pytest.mark.parametrize(
    ("text", "expected", "logged"),
    [
        ('v\n1\n""\n3\n', [[1], [None], [3]], "line 3 is empty, and is read as missing"),
        ("v\n1\n\n3\n\n5\n", [[1], [3], [5]], "skipped. Write NA in it to keep it. The same"),
        ("a,b\n1,\n,\n,4\n,\n", [[1, None], [None, None], [None, 4]], "line 3 is empty"),
        ("a,b\n1,2\n,\n3,\n", [[1, 2], [3, None]], "line 3 is empty, and is skipped"),
        ("a,b\n1,2\n3,4\n5", [[1, 2], [3, 4], [5, None]], "line 4 ends early"),
        ("a,b\nx,2\na,b\ny,4\n", [["x", 2], ["y", 4]], "line 3 repeats the names"),
        ("c\nred\n#00ff00\nred\n", [["red"], ["red"]], "line 3 starts with #"),
        ("c,v\nNA,1\nDE,2\nFR,3\n", [[None, 1], ["DE", 2], ["FR", 3]], "keep_default_na"),
        (",a\n0.5,1\n0.7,2\n", [[1], [2]], "To keep it, give it a name"),
    ],
)
def test_doubtful_rows_are_logged(rows, caplog, text, expected, logged):
    assert rows(text) == expected
    assert logged in caplog.text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\n1,2\n\n3,\n,\n,\n", [[1, 2], [3, None]]),
        ("#a,b\n1,<NA>\n# A note\n-nan,4\n", [[1, None], [None, 4]]),
        ("order,v\n#1001,2\n#1002,\n#1003,4\n", [["#1001", 2], ["#1002", None], ["#1003", 4]]),
        ("a;b;c\n1;2;\n3;4;\n5;6;1,250\n", [[1, 2, None], [3, 4, None], [5, 6, 1.25]]),
    ],
)
def test_plain_cases_are_not_logged(rows, caplog, text, expected):
    assert rows(text) == expected
    assert not caplog.text


def test_spaces_do_not_show_which_cell_is_missing(rows):
    with pytest.raises(ValueError, match="line 3: it has fewer than 3 cells"):
        rows("a b c\n1 2 3\n  5 6\n7 8 9\n")
    assert rows("a b c\n1 2 3\nNA 5 6\n") == [[1, 2, 3], [None, 5, 6]]


@pytest.mark.parametrize("reader", [tr.data.load, tr.data.read_table])
def test_the_first_decimal_mark_may_come_late(tmp_path, reader):
    path, whole = tmp_path / "t.csv", "a;b\n" + "1;2\n" * 2500
    path.write_text(whole + "3;1,250\n")
    assert np.asarray(reader(path))[-1].tolist() == [3, 1.25]
    path.write_text(whole + "3;1.250\n")
    with pytest.raises(ValueError, match=r"line 2502: the point in '1\.250'"):
        reader(path)
