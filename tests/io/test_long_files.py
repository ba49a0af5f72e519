"""Files far longer than the sample from which their layout is decided, held against the standard library's reading."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cppjax import InputError
from cppjax.io.files import read_series
from cppjax.io.options import ReadOptions

pytestmark = pytest.mark.quick

N = 1500
VALUES, TIMES = np.random.default_rng(0).normal(size=N), pd.date_range("2024-01-01", periods=N, freq="h")
ROWS = [[f"{time:%FT%T}", "ok", repr(value)] for time, value in zip(TIMES, VALUES.tolist(), strict=True)]
HEADER = ["time", "remark", "load"]


def read(folder, rows, delimiter=",", header=HEADER):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([header, *rows])
    (folder / "file").write_text(text.getvalue())
    return read_series(str(folder / "file"), ReadOptions())


ODDITIES = {
    "a blank line": lambda row: [[], row],
    "empty cells": lambda row: [["", "", ""], row],
    "a comment": lambda row: [["# restarted", "by hand", "at noon", "again"], row],
    "the header again": lambda row: [HEADER, row],
    "trailing delimiters": lambda row: [[*row, "", ""]],
    "lines in a cell": lambda row: [[row[0], 'one\n\n"two", three\n' * 3, row[2]]],
    "a cell that ends a line": lambda row: [[row[0], "one\n", row[2]]],
    "a remark": lambda row: [[*row, "checked"]],
    "a currency": lambda row: [[row[0], row[1], f"${row[2]}"]],
}


@given(
    st.dictionaries(st.integers(5, N - 2), st.sampled_from(list(ODDITIES)), max_size=4),
    st.sampled_from(",;\t"),
)
def test_oddities_anywhere_change_no_value(tmp_path_factory, oddities, delimiter):
    rows = [each for k, row in enumerate(ROWS) for each in (ODDITIES[oddities[k]](row) if k in oddities else [row])]
    (series,) = read(tmp_path_factory.mktemp("long"), rows, delimiter)
    assert_array_equal(series.values, VALUES)
    assert (series.time == TIMES).all()


@pytest.mark.parametrize("row", [800, N - 1])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda row: [*row[:2], "oops"], ": 'oops'.*--na oops"),
        (lambda row: [*row[:2], "1,5"], ": '1,5' has another decimal mark"),
        (lambda row: [*row, "7"], " has 4 cells"),
        (lambda row: ["2024-02-30T00:00:00", *row[1:]], ": '2024-02-30T00:00:00' is not a date"),
    ],
)
def test_a_fault_is_named_by_its_line(tmp_path, row, spoil, message):
    """A cell of three lines and a blank line come before it."""
    rows = [*ROWS[:700], [], [ROWS[700][0], "a\nb\nc", "1"], *ROWS[701:row], spoil(ROWS[row]), *ROWS[row + 1 :]]
    with pytest.raises(InputError, match=f"Line {row + 5}{message}"):
        raise InputError(read(tmp_path, rows)[0].error)


def test_a_long_row_is_refused_where_pandas_would_begin_a_chunk(tmp_path):
    rows = [[k, k * k % 1009, k % 7] for k in range(2**18 + 100)]
    rows[2**18].append(7)
    with pytest.raises(InputError, match=f"Line {2**18 + 2} has 4 cells"):
        read(tmp_path, rows, header=["t", "a", "b"])


def test_every_cell_may_end_a_line_in_a_file_of_many_buffers(tmp_path):
    (series,) = read(tmp_path, [[row[0], "text " * 100 + "\n", row[2]] for row in ROWS])
    assert_array_equal(series.values, VALUES)


def test_whole_numbers_are_not_misread_where_the_sample_ends(tmp_path):
    counts = [[str(k), str(500 + k * k % 499)] for k in range(N)]
    counts[1000][1] = "1.234"
    assert read(tmp_path, counts, ";", header=["t", "n"])[0].values[1000] == 1234
    ids = [[f"2024-01-0{1 + k % 2}", str(2**62 + k // 2), "1.5"] for k in range(N)]
    ids[1000][1] = ids[1001][1] = ""
    assert len(read(tmp_path, ids, header=["day", "id", "load"])) == N // 2


def test_a_vast_row_is_refused_before_it_takes_memory(tmp_path, monkeypatch):
    monkeypatch.setenv("CPPJAX_MEMORY_GB", "1")
    with pytest.raises(InputError, match="budget"):
        read(tmp_path, [*ROWS[:100], [*ROWS[100], *[""] * 10**5], *ROWS[101:]])
