"""Tables as statistical offices, banks and loggers publish them. Each holds VALUES in time order."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cppjax import InputError
from cppjax.io import dates
from cppjax.io.series import collect
from tests.io.test_layouts import VALUES, N, grid, table, workbook

pytestmark = pytest.mark.quick


def times(start, step):
    return pd.date_range(start, periods=N, freq=step)


DAYS, HOURS, MONTHS = times("2023-06-10", "D"), times("2023-06-10", "h"), times("2016-01-01", "MS")
SELDOM, CENTURIES, THIRDS = times("1958-03-07", "250D"), times("1850-03-07", "600D"), times("2022-07-19", "15min")
GERMAN = ["Januar", "Februar", "Mrz", "April", "Mai", "Juni", "Juli", "August", "Sep.", "Okt", "November", "Dezember"]


def newest_first(content):
    header, *rows = content.splitlines()
    return "\n".join([header, *rows[::-1], ""])


def timed(form, index, header="when,load"):
    return table(header, lambda t, v: f"{form.format(t, t + index.freq)},{v}", index), index


def station(row, under=""):
    head = "Hut 4\nFigures marked * are estimated.\n   yyyy  mm   load    rain" + under
    return table(head, lambda t, v: f"   {t.year}  {t.month:2}   {row(t, v)}", MONTHS), MONTHS


TIMED = {
    "short years by named months": (newest_first(timed("{:%d %b %y}", SELDOM)[0]), SELDOM),
    "short years after months": timed("{:%b-%y}", times("1962-01-01", "7MS")),
    "short years in numbers": timed("{:%m/%d/%y}", SELDOM),
    "short years over centuries": timed("{:%d-%b-%y}", CENTURIES),
    "short years in a column": (
        table("yy,month,load", "{:%y,%m},{}".format, times("1946-01-01", "MS")),
        times("1946-01-01", "MS"),
    ),
    "the year first, by the hour": timed("{:%y.%m.%d %H:%M:%S}", HOURS),
    "the year first, by the day": timed("{:%y/%m/%d}", DAYS),
    "the year first, by the month": timed("{:%y-%m-%d}", MONTHS),
    "the year first, long ago": timed("{:%y.%m.%d}", times("1987-11-02", "D")),
    "the day first, by the hour": timed("{:%d.%m.%y %H:%M}", HOURS),
    "the day first, by the month": timed("{:%d.%m.%y}", MONTHS),
    "a web server's log": timed("{:%d/%b/%Y:%H:%M:%S}", HOURS),
    "a column named as one of its labels": (table("city,day,load", "city,{:%F},{}".format, DAYS), DAYS),
    "German months": (table("Jahr;Monat;load", lambda t, v: f"{t.year};{GERMAN[t.month - 1]};{v}", MONTHS), MONTHS),
    "ranges": timed("{:%FT%T}/{:%FT%T}", HOURS),
    "ranges of days": timed("{:%F}/{:%F}", DAYS),
    "ranges with a dash": timed("{:%d.%m.%Y %H:%M} - {:%d.%m.%Y %H:%M} (CET)", HOURS),
    "ranges with slashed dates": timed("{:%Y/%m/%d} to {:%Y/%m/%d}", DAYS),
    "ranges by duration": timed("{:%FT%H:%M}/PT1H", HOURS),
    "ranges that end in a clock": timed("{:%F %H:%M} - {:%H:%M}", HOURS),
    "ranges of a clock": timed("{0:%F,%H:%M}-{1:%H:%M}", HOURS, "date,slot,load"),
    "one day's hhmm": timed("{0:%Y,%j},{0.hour}{0.minute:02}", THIRDS, "Year,DOY,MST,load"),
    "one date's hhmm": timed("{:%F,%H%M}", THIRDS, "Date,Time,load"),
    "one date's clock": timed("{:%m/%d/%Y,%H:%M}", THIRDS, "DATE,PST,load"),
    "a short row of units": station(lambda t, v: f"{v}  {t.day_of_year % 7}", "\n              degC      mm"),
    "units after empty cells": (table("year,month,load\n,,kW", "{:%Y,%m},{}".format, MONTHS), MONTHS),
    "remarks": station(lambda t, v: f"{v}  {t.day_of_year % 7}" + "  Provisional figure" * (t.year > 2021)),
    "remarks between commas": (
        table("day,load", lambda t, v: f"{t:%F},{v}" + ",meter changed" * (t.day == 3), DAYS),
        DAYS,
    ),
    "footnote marks": station(lambda t, v: f"{v}{'#*'[t.year % 2] * (t.month > 9)}  {t.month % 5 or '---'}"),
    "flags": (table("day\tload", lambda t, v: f"{t:%F}\t{v} {['', '', 'p', 'be', '(r)'][t.day % 5]}", DAYS), DAYS),
    "flags on every value": (table("day,load", lambda t, v: f"{t:%F},{v} {'ep'[t.day % 2]}", DAYS), DAYS),
    "an empty column": (table("day,load,note", "{:%F},{},".format, DAYS), DAYS),
    "an empty column in a sheet": (workbook(A=pd.DataFrame({"day": DAYS, "load": VALUES, "note": np.nan})), DAYS),
}


@pytest.mark.parametrize("name", TIMED)
def test_the_values_are_read_at_their_times(read, name):
    content, index = TIMED[name]
    reading = read(content)
    assert [(one.name, one.error) for one in reading if one.name != "rain"] == [("load", None)]
    assert_allclose(reading[0].values, VALUES)
    assert list(reading[0].time) == list(index)


@given(st.integers(0, 90), st.integers(0, 90), st.randoms())
def test_short_years_of_one_stretch_lie_in_the_past(span, age, random):
    years = datetime.date.today().year - age - np.arange(span + 1)
    random.shuffle(years)
    assert_array_equal(dates.full_years(years % 100), years)


def test_the_order_of_short_dates_is_shown_and_can_be_overruled(read):
    content = timed("{:%y.%m.%d %H:%M}", HOURS)[0]
    assert "time = when (year first)" in read(content)[0].read
    assert read(content, dates="day-first")[0].time[0] == pd.Timestamp("2010-06-23")
    yearly = "".join(f"31.12.{year},{year % 7}\n" for year in range(10, 22))
    assert read(yearly)[0].time[0] == pd.Timestamp("2010-12-31")
    assert read("d,v\n15.01.24,5\n15.02.24,3\n15.03.24,4\n")[0].time[0] == pd.Timestamp("2024-01-15")
    with pytest.raises(InputError, match=r"Line 22: '31\.06\.23' is year-first"):
        read(timed("{:%d.%m.%y}", DAYS)[0].replace("30.06.23", "31.06.23"))


@pytest.mark.parametrize("other", ["{:.2f}%", "{:.1f} EUR", "{:.2f} kWh"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_another_column_shows_the_decimal_mark(read, other, delimiter):
    rows = [
        (f"{day:%F}", [f'"{80 + v:.3f}"', '"' + other.format(v).replace(".", ",") + '"'])
        for day, v in zip(DAYS, VALUES, strict=True)
    ]
    assert_allclose(read(grid(["day", "points", "change"], rows, delimiter))[0].values, 1000 * (80 + VALUES))


@pytest.mark.parametrize("terms", [["3M", "6M", "1Y"], ["10 cm", "20 cm", "50 cm"], ["1\u5e74", "3\u5e74", "7\u5e74"]])
@pytest.mark.parametrize("form", ["H{0.year}.{0.month}.{0.day}", "{:%F}"])
@pytest.mark.parametrize("title", ["", "Rates,,,(per cent)\n"])
def test_a_header_of_terms_names_the_series(read, terms, form, title):
    labels = [form.format(day).replace("H2023", "H31") for day in DAYS]
    reading = read(title + grid(["Fixing", *terms], zip(labels, np.outer(VALUES, [1, 2, 3]).round(2), strict=True)))
    assert [one.name for one in reading] == terms
    assert_allclose(reading[1].values, 2 * VALUES)
    assert str(reading[0].time[0]).startswith(labels[0])


UNEVEN = np.round(np.random.default_rng(2).exponential(size=(2, N)).cumsum(1), 3)
TRIPLED = np.repeat(UNEVEN[0, : N // 3], 3)
DESIGNS = {
    "times of their own": (UNEVEN, ["strain"]),
    "replicates": ([TRIPLED, TRIPLED], ["strain"]),
    "replicates, by time": ([TRIPLED, TRIPLED], ["time", "strain"]),
}


@pytest.mark.parametrize("name", ["time", "Time (h)"])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_column_named_time_is_the_time_of_each_group(read, design, name):
    at, order = DESIGNS[design]
    frame = pd.DataFrame({"length": [*VALUES, *-VALUES], "time": np.ravel(at), "strain": np.repeat(["a", "b"], N)})
    frame = frame.sort_values(order, kind="stable").rename(columns={"time": name})
    for reading in (read(frame.to_csv(index=False)), collect(frame)):
        assert [one.name for one in reading] == ["a", "b"]
        assert_allclose([one.values for one in reading], [VALUES, -VALUES])
        assert_allclose([one.time for one in reading], at)


def test_how_long_something_took_is_no_time(read):
    content = table("who,time,load", lambda k, v: f"{'ab'[k // 48]},{VALUES[k * 7 % N]},{v}")
    assert [one.name for one in read(content)] == ["time", "load"]


@pytest.mark.parametrize(
    ("cells", "options", "values", "note"),
    [
        ("$1.50|$-| $ -   |-$2.25|-  \u20ac", {}, [1.5, 0, 0, -2.25, 0], ""),
        ("$(1,200.50)|($3)|(4.5) \u20ac|(2)|$7", {}, [-1200.5, -3, -4.5, -2, 7], ""),
        (".|-|+0.3|-|-0.2", {}, [np.nan, 0, 0.3, 0, -0.2], "2 value(s) of v are dashes, which were read as 0"),
        (".|-|+0.3|-|-0.2", {"na": ("-",)}, [np.nan, np.nan, 0.3, np.nan, -0.2], ""),
        ("4|-|1|\u2013|7", {}, [4, np.nan, 1, np.nan, 7], "2 value(s) of v are dashes, which were read as missing"),
        ("NA|-|0|3|1", {}, [np.nan, np.nan, 0, 3, 1], "1 value(s) of v are dashes, which were read as missing"),
        ("NA|-|98|99|97", {}, [np.nan, np.nan, 98, 99, 97], "1 value(s) of v are dashes, which were read as missing"),
        ("5.5|: c|7.5 p|1.5#|3", {}, [5.5, np.nan, 7.5, 1.5, 3], "2 value(s) of v have flags, such as 7.5 p"),
    ],
)
def test_dashes_and_flags_are_read_and_noted(read, cells, options, values, note):
    (series,) = read("t;v\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(cells.split("|"))), **options)
    assert_array_equal(series.values, values)
    assert [each[: len(note)] for each in series.notes] == [note] * bool(note)


def test_cells_that_have_moved_are_no_remark(read):
    content = table("day,count,state", lambda t, v: f"{t:%F},{'1,234' if t.day == 20 else int(100 * v)},ok", DAYS)
    with pytest.raises(InputError, match="Line 12 has 4 cells, and the header 3"):
        read(content)


def test_an_empty_row_of_a_wide_table_is_left_out(read):
    reading = read(grid(["land", *range(1901, 1901 + N)], [("South", [""] * N), ("North", VALUES)]))
    assert [one.name for one in reading] == ["North"]
    assert "South (empty columns)" in reading[0].read


@pytest.mark.parametrize(
    ("encoding", "name", "value"),
    [
        ("cp1252", "Temp \u00b0C", "{}"),
        ("cp1252", "cost", "\u00a3{}"),
        ("cp1251", "Температура воздуха", "{}"),
        ("utf-16", "\u6c17\u6e29", "{}"),
    ],
)
def test_an_encoding_is_found_named_and_overruled(read, encoding, name, value):
    content = table(f"day,{name}", lambda t, v: f"{t:%F},{value.format(v)}", DAYS)
    (series,) = read(gzip.compress(content.encode(encoding)))
    assert series.name == name
    assert_allclose(series.values, VALUES)
    assert "; encoding = " in series.read
    assert "encoding" not in read(content)[0].read
    assert read(content.encode("gb18030"), encoding="gb18030")[0].name == name
