import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cppjax import InputError
from cppjax.io import numbers

pytestmark = pytest.mark.quick

VALUES, DAYS = [1120.5, np.nan, 963, -7.25], pd.date_range("2021-03-11", periods=4)
CLEAN = "day,débit\n2021-03-11,1120.5\n2021-03-12,\n2021-03-13,963\n2021-03-14,-7.25\n"
FRAME = pd.DataFrame({"day": DAYS, "débit": VALUES})


def written(method, **options):
    buffer = io.BytesIO()
    getattr(FRAME, method)(buffer, **options)
    return buffer.getvalue()


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "german": "sep=;\nday;débit\n11.03.2021;1.120,5\n12.03.2021;#NV\n13.03.2021;963\n14.03.2021;\u22127,25\n",
    "american": 'day,débit\n3/11/2021,"$1,120.50"\n3/12/2021,N/A\n3/13/2021,$963\n3/14/2021,($7.25)\n',
    "british": "day | débit\n11/03/21 | 1 120.5\n12/03/21 | -\n13/03/21 | 963\n14/03/21 | -7.25\n",
    "named months": 'day,débit\n11 Mar 2021,1120.5\n12 Mar 2021,null\n"March 13, 2021",963\n14-Mar-2021,-7.25\n',
    "titles and blanks": "River report,\nExported,2024-01-01\n\n"
    + CLEAN.replace("963\n", "963\n\n,\n")
    + "Source: gauge\n",
    "newest first": "\n".join(["day,débit", *CLEAN.splitlines()[:0:-1]]),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace("12,", "12,NA").replace(",", "   "),
    "xlsx": written("to_excel", index=False, startrow=2),
    "parquet": written("to_parquet"),
    "json records": written("to_json", orient="records", date_format="iso"),
    "json lines": written("to_json", orient="records", date_format="iso", lines=True),
    "json columns": json.dumps({"day": [str(day.date()) for day in DAYS], "débit": [1120.5, None, 963, -7.25]}),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_however_saved_reads_like_a_clean_one(read, name):
    (series,) = read(SAVED[name])
    assert (series.name, series.error) == ("débit", None)
    assert_array_equal(series.values, VALUES)
    assert list(series.time) == list(DAYS)


@pytest.mark.parametrize(
    ("content", "options", "values", "time"),
    [
        ("5\n3\n8\n", {}, [5, 3, 8], [0, 1, 2]),
        ("v\n1,5\n2,25\n3\n", {}, [1.5, 2.25, 3], [0, 1, 2]),
        ('v\n1.5\n""\n3\n', {}, [1.5, np.nan, 3], [0, 1, 2]),
        ("NA\n4\n3\n", {}, [np.nan, 4, 3], [0, 1, 2]),
        ("1871,1120\n1872,963\n1873,1210\n", {}, [1120, 963, 1210], [1871, 1872, 1873]),
        ('year,v\n1871,"1,120"\n1872,963\n1875,"1,210"\n', {}, [1120, 963, 1210], [1871, 1872, 1875]),
        (",0\n0,7.5\n1,2.5\n2,4.5\n", {}, [7.5, 2.5, 4.5], [0, 1, 2]),
        ("t;v\n1;1,234\n2;2,345\n", {"decimal": ","}, [1.234, 2.345], [1, 2]),
        ("t,v\n1,-999.0\n2,oops\n3,4\n", {"na": ("-999", "oops")}, [np.nan, np.nan, 4], [1, 2, 3]),
        ("v\n\uff11\uff0e\uff15\n4\n", {}, [1.5, 4], [0, 1]),
        ("t,v\n,-\n1,5\n2,3\n", {}, [5, 3], [1, 2]),
        ("[4, null, 2.125]", {}, [4, np.nan, 2.125], [0, 1, 2]),
    ],
)
def test_values_and_time_axes(read, content, options, values, time):
    (series,) = read(content, **options)
    assert_array_equal(series.values, values)
    assert list(series.time) == time


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("d,v\n01/02/2024,1\n01/03/2024,2\n", "Line 2.*--dates day-first"),
        ("d,v\n13/02/2024,1\n02/14/2024,2\n", "Line 3.*month-first"),
        ("t;v\n1;1.234\n2;2.345\n", "Line 2.*--decimal"),
        ("1,5\n7,25\n3,75\n", "--delimiter"),
        ("t,v\n1,2\n2,two\n3,4\n4,1\n", "Line 3: 'two'.*--na"),
        ("t,v\n1,x\n2,2\n3,4\n4,1\n", "Line 2: 'x'.*--na"),
        ("t,v\n1,2\n2,3,4\n3,4\n4,1\n", "Line 3 has 3 cells"),
        ("d,v\n2024-01-01,1\n2024-01-02,2\nsoon,3\n", "Line 4: 'soon'"),
        ("d;v\n2024-01-01;1,5\n2024-01-02;2.5\n", "Line 3.*decimal mark"),
        ("v\nabout 7.5\n1\n4\n2\n", "Line 2: 'about 7.5'"),
        ("", "nothing in it"),
        ("{}", "not a table"),
        (": Hut\n# missing: -999\n#", "no rows of numbers"),
        ("2.345;10024;-24\n", "Line 1.*--decimal"),
        (b"t,\x81\n1,5\n2,3\n", "encoding could not be found.*--encoding"),
        (CLEAN.encode("utf-16-le"), "pass --encoding utf-16-le"),
        ("a,b\n", "no rows of numbers"),
        ('{"a": [1, 2', "not valid JSON"),
        (b"PAR1junk", "Parquet"),
        (b"PK\x03\x04junk", "workbook"),
    ],
)
def test_an_unclear_file_is_refused_with_the_row_and_the_remedy(read, content, message):
    with pytest.raises(InputError, match=message):
        raise InputError(read(content)[0].error)


def test_skipped_lines_are_reported(read):
    notes = " ".join(read(SAVED["titles and blanks"])[0].notes)
    assert "skipped: 1, 2, 11." in notes
    assert "2 line(s)" in notes


def test_npy_has_time_last(read):
    buffer = io.BytesIO()
    np.save(buffer, np.arange(6).reshape(2, 3))
    assert [series.values.tolist() for series in read(buffer.getvalue())] == [[0, 1, 2], [3, 4, 5]]


def test_a_file_too_large_for_memory_is_refused(read, monkeypatch):
    monkeypatch.setenv("CPPJAX_MEMORY_GB", "1e-7")
    with pytest.raises(InputError, match="budget"):
        read(CLEAN)


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_round_trip(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert numbers.parse(text, marks[1]) == cents / 100
