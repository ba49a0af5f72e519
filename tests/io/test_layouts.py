"""Tables whose columns' names mislead. The reader must judge by what the cells give."""

import calendar
import io
import re
import shlex
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cppjax import InputError
from cppjax.io.series import collect

N = 96
VALUES = np.round(np.random.default_rng(0).uniform(2, 3, N) + 5 * (np.arange(N) >= 40), 2)
HOURS, DAYS, MONTHS, QUARTERS = (pd.date_range("2019-11-01", periods=N, freq=step) for step in ("h", "D", "MS", "QS"))
YEARS, NAMES = range(2001, 2009), list(calendar.month_abbr)[1:]


def table(header, row, times=range(N), foot=""):
    return header + "\n" * bool(header) + "".join(f"{row(t, v)}\n" for t, v in zip(times, VALUES, strict=True)) + foot


def grid(header, rows, delimiter=","):
    lines = [delimiter.join([str(name), *map(str, row)]) for name, row in rows]
    return "\n".join([delimiter.join(map(str, header)), *lines]) + "\n"


def workbook(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO()) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False)
    return buffer.getvalue()


DAILY, YEARLY = table("day,load", "{:%F},{}".format, DAYS), table("year,load", "{},{}".format, range(1901, 1901 + N))
FRAME, TITLES = pd.DataFrame({"day": DAYS, "load": VALUES}), [f"Table about {name}" for name in NAMES]

# Each holds VALUES in time order, and gives this time for the value at 40.
ONE_SERIES = {
    "a day by another name": (table("yr,mo,dom,load", "{:%Y,%m,%d},{}".format, DAYS), "2019-12-11"),
    "a day by no telling name": (table("year,month,n,load", "{:%Y,%m,%d},{}".format, DAYS), "2019-12-11"),
    "a month by no telling name": (table("year,p,load", "{:%Y,%m},{}".format, MONTHS), "2023-03-01"),
    "parts without a header": (table("", "{:%Y %m %d} {}".format, DAYS), "2019-12-11"),
    "a day beside its month": (table("month,tag_nr,load", "{:%Y-%m,%d},{}".format, DAYS), "2019-12-11"),
    "a log": (table("", "{:%F %T} {}".format, HOURS), "2019-11-02 16:00"),
    "a daily log": (table("", "{:%F 06:30:00} {}".format, DAYS), "2019-12-11 06:30"),
    "a log with a header": (table("stamp load", "{:%F %T} {}".format, HOURS), "2019-11-02 16:00"),
    "an hour by no telling name": (table("date,slot,load", "{:%F,%H},{}".format, HOURS), "2019-11-02 16:00"),
    "half hours": (table("date,SP,load", lambda k, v: f"2020-01-0{1 + k // 48},{k % 48 + 1},{v}"), "2020-01-01 20:00"),
    "a clock by another name": (table("date,start,load", "{:%F,%H:%M},{}".format, HOURS), "2019-11-02 16:00"),
    "days counted, and hours": (table("day,hour,load", lambda k, v: f"{1 + k // 24},{k % 24},{v}"), "2-16"),
    "weeks and weekdays": (table("year,week,weekday,load", "{:%G,%V,%u},{}".format, DAYS), "2019-W50-03"),
    "months as numbers": (table("", "{:%Y%m},{}".format, MONTHS), "2023-03-01"),
    "months as numbers, named oddly": (table("ym,load", "{:%Y%m},{}".format, MONTHS), "2023-03-01"),
    "decades": (table("decade,load", "{},{}".format, range(1000, 1960, 10)), "1400"),
    "decades with an s": (table("era,load", "{}s,{}".format, range(1000, 1960, 10)), "1400"),
    "even steps in the last column": (table("load,x", lambda k, v: f"{v},{k / 4}"), "10.0"),
    "even steps with a gap": (table("age,load", lambda k, v: f"{5 * (k + (k > 70))},{v}"), "200"),
    "rounded steps": (table("", lambda k, v: f"{2001 + k / 12:.3f} {v}"), "2004.333"),
    "even steps beside dates": (
        table("day,secs,load", lambda d, v: f"{d:%F},{d.value // 10**11},{v}", DAYS),
        "2019-12-11",
    ),
    "serials": (table("when,load", lambda k, v: f"{43770 + k},{v}"), "2019-12-11"),
    "months and days over New Year": (table("month,day,load", "{:%m,%d},{}".format, DAYS), "12-11"),
    "named months over New Year": (table("Month,Day,load", "{:%b,%d},{}".format, DAYS), "Dec-11"),
    "months without years": (table("month,load", lambda d, v: f"{d.month},{v}", MONTHS), "3"),
    "weeks without years": (table("week,load", lambda k, v: f"{(k + 30) % 52 + 1},{v}"), "19"),
    "fiscal years": (table("year,month,load", lambda k, v: f"{2001 + k // 12},{(k + 9) % 12 + 1},{v}"), "2004-M02"),
    "quarters as periods": (table("Year,Period,load", lambda d, v: f"{d.year},Q0{d.quarter},{v}", QUARTERS), "2030-Q1"),
    "quarters as numbers": (table("Year,Period,load", lambda d, v: f"{d.year},{d.quarter},{v}", QUARTERS), "2030-Q1"),
    "halves": (table("Year,Period,load", lambda k, v: f"{1950 + k // 2},S0{k % 2 + 1},{v}"), "1970-H1"),
    "averages among months": (
        table("Year,Period,load", lambda d, v: f"{d:%Y,M%m},{v}" + f"\n{d.year},M13,5" * (d.month == 12), MONTHS),
        "2023-03-01",
    ),
    "a grid of months": (grid(["Year", *NAMES], zip(YEARS, VALUES.reshape(8, 12), strict=True), " "), "2004-05-01"),
    "a grid the other way round": (
        grid(
            [*NAMES[::-1], "Year"],
            [(row[-1], [*row[-2::-1], y]) for y, row in zip(YEARS, VALUES.reshape(8, 12), strict=True)],
        ),
        "2004-05-01",
    ),
    "a grid of summers": (grid(["Year", *NAMES[3:9]], enumerate(VALUES.reshape(16, 6), 2001)), "2007-08-01"),
    "a grid with averages": (
        grid(["Year", *NAMES, "Annual"], [(y, [*row, 5]) for y, row in zip(YEARS, VALUES.reshape(8, 12), strict=True)]),
        "2004-05-01",
    ),
    "a grid of numbered months": (
        grid(["year", *range(1, 13)], zip(YEARS, VALUES.reshape(8, 12), strict=True)),
        "2004-05-01",
    ),
    "a grid with years across": (
        grid(["Month", *YEARS], zip(NAMES, VALUES.reshape(8, 12).T, strict=True)),
        "2004-05-01",
    ),
    "a grid of quarters": (grid(["", "Q1", "Q2", "Q3", "Q4"], enumerate(VALUES.reshape(24, 4), 1990)), "2000-Q1"),
    "a grid of hours": (
        grid(["date", *(f"{k:02}:00" for k in range(24))], zip(DAYS.date, VALUES.reshape(4, 24), strict=False)),
        "2019-11-02 16:00",
    ),
    "a grid of days": (
        grid(
            ["Year,Month", *range(1, 32)],
            [(f"{month:%Y,%m}", VALUES[DAYS.month == month.month]) for month in MONTHS[:4]],
        ),
        "2019-12-11",
    ),
    "a year on its first row only": (
        table("Year,Quarter,load", lambda k, v: f"{'' if k % 4 else 1990 + k // 4},Q{k % 4 + 1},{v}"),
        "2000-Q1",
    ),
    "days as numbers, further on": (table("site,stamp,load", "7,{:%Y%m%d},{}".format, DAYS), "2019-12-11"),
    "one year's parts without a header": (
        table("", "{:%Y,%m,%d},{}".format, DAYS + pd.Timedelta(days=61)),
        "2020-02-10",
    ),
    "contents first": (
        workbook(Contents=pd.DataFrame({"No": range(1, 13), "Title": TITLES}), Data=FRAME),
        "2019-12-11",
    ),
    "contents with dates": (
        workbook(A=pd.DataFrame({"Item": TITLES, "Start": DAYS[[0, 5] * 6], "Rows": [96, 91] * 6}), B=FRAME),
        "2019-12-11",
    ),
    "stages": (
        table("day,lap,load", lambda d, v: f"{d:%F},{'warm' if d.month == 11 else d.month},{v}", DAYS),
        "2019-12-11",
    ),
    "seats": (table("day,seat,load", lambda d, v: f"{d:%F},{d.day}{'ABCD'[d.day % 4]},{v}", DAYS), "2019-12-11"),
    "a footer with commas": (YEARLY + "Loads, in tonnes, by year\nSource: the port, 2020\n", "1941"),
    "a footer with a number": (YEARLY + "\nPrinted,2024\n", "1941"),
    "titles over uneven years": (
        "Loads; yearly\n;;Years\n" + grid(["Topic", "Unit", 1890, 1895, *range(1900, 1994)], [("load;t", VALUES)], ";"),
        "1938",
    ),
    "the first of each month": (table("date,load", "{:%d/%m/%Y},{}".format, MONTHS), "2023-03-01"),
    "the same, month first": (table("date,load", "{:%m/%d/%y},{}".format, MONTHS), "2023-03-01"),
    "the first of each quarter": (table("date,load", "{:%d-%m-%Y},{}".format, QUARTERS), "2030-01-01"),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", ONE_SERIES)
def test_one_series_in_time_order(read, name):
    content, time = ONE_SERIES[name]
    (series,) = read(content)
    assert_allclose(series.values[:N], VALUES)
    assert np.isnan(series.values[N:]).all()  # the rest of a grid's last row
    assert series.time[40] == (pd.Timestamp(time) if series.time.dtype.kind == "M" else type(series.time[40])(time))


def pair(header, row, times=range(N), keys="ab"):
    return table(header, lambda t, v: f"{row(t, keys[0], v)}\n{row(t, keys[1], -v)}", times)


CAFE = "Caf\u00e9 Nord"
SPELLINGS = CAFE, unicodedata.normalize("NFD", CAFE), CAFE.replace(" ", "\u00a0"), CAFE.replace(" ", " \u200b ")
TWO_SERIES = {
    "a time by no telling name": (pair("who,x,load", "{1},{0},{2}".format), "ab"),
    "uneven times": (pair("who,x,load", lambda t, key, v: f"{key},{t * t},{v}"), "ab"),
    "numbered series": (pair("rat,x,load", "{1},{0},{2}".format, keys="12"), "12"),
    "parts and a key": (pair("year,month,n,who,load", "{:%Y,%m,%d},{},{}".format, DAYS), "ab"),
    "a key among the parts": (pair("year,month,n,load", "{:%Y,%m},{},{}".format, MONTHS, "12"), "12"),
    "a measurement named like a part": (
        pair("day,who,h,load", lambda d, key, v: f"{d:%F},{key},{1 + 9 * (key == 'b')},{v}", DAYS),
        ["a/h", "a/load", "b/h", "b/load"],
    ),
    "names that begin like months": (
        pair("year,who,load", "{},{},{}".format, range(1901, 1997), ["Mark", "Jane"]),
        ["Mark", "Jane"],
    ),
    "names like halves of a year": (
        pair("year,who,load", "{},{},{}".format, range(1901, 1997), ["S1", "S2"]),
        ["S1", "S2"],
    ),
    "spellings": (
        pair("day,shop,load", lambda d, key, v: f"{d:%F},{SPELLINGS[d.day % 4] if key == 'a' else key},{v}", DAYS),
        [CAFE, "b"],
    ),
}


@pytest.mark.parametrize("name", TWO_SERIES)
def test_two_series_by_their_key(read, name):
    content, names = TWO_SERIES[name]
    for series in (read(content), collect(pd.read_csv(io.StringIO(content)))):
        assert [one.name for one in series] == list(names)
        assert_allclose([one.values for one in series if one.name[-2:] != "/h"], [VALUES, -VALUES])


@pytest.mark.parametrize(("key", "count"), [("store", 12), ("region", 12), ("n", 4), ("n", 9)])
def test_numbered_series_are_no_part_of_the_time(read, key, count):
    rows = [f"{1950 + k},{each},{v + 20 * each:.2f}" for k, v in enumerate(VALUES) for each in range(1, count + 1)]
    assert len(read("\n".join([f"year,{key},load", *rows, ""]))) == count


def test_a_part_that_was_guessed_names_the_other_reading(read):
    content = ONE_SERIES["a month by no telling name"][0]
    assert "p was read as the month. If it names series, pass --by 'p' (by=)." in read(content)[0].notes
    assert len(read(content, by=("p",))) == 12
    assert [one.name for one in read(ONE_SERIES["a grid of months"][0], columns=("Jan", "May"))] == ["Jan", "May"]


def test_no_row_is_lost_to_months_in_another_language(read):
    months = ["Jan", "Feb", "Mrz", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]
    content = table("Jahr,Monat,load", lambda k, v: f"{2001 + k // 12},{months[k % 12]},{v}")
    assert sum(len(one.values) for one in read(content)) == N


def test_questions_and_running_totals_are_not_times(read):
    answers = grid(["year", *(f"Q{k}" for k in range(1, 7))], enumerate(VALUES.reshape(16, 6), 1990))
    assert len(read(answers)) == 6
    totals = np.random.default_rng(0).integers(1, 3, (2, 48)).cumsum(1).ravel()
    content = table("who,total,load", lambda k, v: f"{'ab'[k // 48]},{totals[k]},{v}")
    assert [one.name for one in read(content)] == ["total", "load"]


def test_a_grid_in_a_frame():
    frame = pd.DataFrame(VALUES.reshape(8, 12), pd.Index(YEARS, name="year"), NAMES)
    assert_allclose(collect(frame)[0].values, VALUES)


@pytest.mark.parametrize("mark", [":", "***", "..", "_"])
def test_a_first_value_that_is_missing_keeps_its_row(read, mark):
    (series,) = read(table("TIME,GEO,load", lambda d, v: f"{d:%YM%m},North,{mark if d == MONTHS[0] else v}", MONTHS))
    assert_array_equal(series.values, [np.nan, *VALUES[1:]])


def test_quoted_commas_between_commas_are_thousands(read):
    content = table("day,views", lambda d, v: f'{d:%F},"{v * 1000:,.0f}"', DAYS)
    assert_allclose(read(content)[0].values, 1000 * VALUES)
    assert "--decimal ','" in read(content)[0].notes[0]
    assert_allclose(read(content, decimal=",")[0].values, VALUES)


def complaint(read, content, **options):
    try:
        return " ".join(one.error or "" for one in read(content, **options)).strip()
    except InputError as error:
        return str(error)


REFUSED = {
    "a header that is one short": (table("Date,load", "{:%F},{},0.1".format, DAYS), "header, on line 1.*--skip 1"),
    "the same, without a time": (table("load,spread", "{1},{1},0.1".format), "header, on line 1"),
    "a word in the first row": (table("TIME,load", lambda k, v: f"2001W{k:02},{v if k else 'n.d.'}"), "Line 2.*--na"),
    "a word in the last row": (pair("who,x,load", "{1},{0},{2}".format) + "a,96,oops\n", "Line 194.*--na oops"),
    "several words": (DAILY + "2020-03-01,it's off\n2020-03-02,x\n", "--na 'it.*--na x"),
    "a word among counts": (table("day,n,load", lambda d, v: f"{d:%F},{d.day % 5 or 'ERR'},{v}", DAYS), "--na ERR"),
    "two words among counts": (
        table(
            "day,n,load", lambda d, v: f"{d:%F},{ {9: 'off', 10: 'ERR'}.get(d.day_of_year, d.day * 7 % 11) },{v}", DAYS
        ),
        "--na off --na ERR",
    ),
    "words among units": (
        table("day,wait,load", lambda d, v: f"{d:%F},{f'{d.day} ms' if d.day > 1 else 'late'},{v}", DAYS),
        "--na late",
    ),
    "two doubts": ("d;v\n01/02/2024;1.234\n01/03/2024;2.345\n", "--dates day-first, or --dates month-first"),
    "a long row": (DAILY + "2020-03-01,1,2\n2020-03-02,3\n", "Line 98 has 3 cells[^-]*$"),
    "dates in both orders": ("d,v\n13/02/2024,1\n02/14/2024,2\n", "Line 3[^-]*month-first[^-]*day-first. Mend it.$"),
    "times alone": ("when\n" + "".join(f"{t:%F %T}\n" for t in HOURS), "no column of values.*needs a column"),
    "an open quote": (DAILY.replace("2019-12-11,", '2019-12-11,"'), "Line 42 opens a quote"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause_and_only_flags_that_work(read, name):
    content, expected = REFUSED[name]
    message, options = complaint(read, content), {}
    assert re.search(expected, message)
    while ", or pass " in message:
        words = shlex.split(re.split(", or | if | for | to ", message.partition(", or pass ")[2].removesuffix("."))[0])
        flag, values = words[0][2:], words[1::2]
        options[flag] = tuple(values) if flag == "na" else int(values[0]) if flag == "skip" else values[0]
        message = complaint(read, content, **options)
        assert not message or ", or pass " in message
