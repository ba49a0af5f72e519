"""Tables laid out as common tools write them. Each holds VALUES in time order."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import re
import shlex
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from xopen import xopen

from cppjax import InputError
from cppjax.io import stored_times
from cppjax.io.series import collect

pytestmark = pytest.mark.quick

N = 24
VALUES = np.round(np.random.default_rng(0).uniform(2, 9, N), 2)
DAYS = pd.date_range("2021-12-20", periods=N)
SHUFFLED = np.random.default_rng(1).permutation(N)
FRAME = pd.DataFrame({"day": DAYS, "load": VALUES})


def table(header, row, order=range(N), foot=""):
    return f"{header}\n" + "".join(f"{row(k, DAYS[k], VALUES[k])}\n" for k in order) + foot


PLAIN = table("day,load", lambda k, d, v: f"{d:%F},{v}")


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def zstandard(data):
    with xopen(buffer := io.BytesIO(), "wb", format="zst", threads=0) as packing:
        packing.write(data)
    return buffer.getvalue()


def written(frame, method, **options):
    getattr(frame, method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


ONE_SERIES = {
    "epoch seconds": table("created_at,load", lambda k, d, v: f"{d.timestamp():.0f},{v}", SHUFFLED),
    "epoch nanoseconds": table("ts,load", lambda k, d, v: f"{d.value},{v}", SHUFFLED),
    "yyyymmdd": table("Date,load", lambda k, d, v: f"{d:%Y%m%d},{v}", SHUFFLED),
    "serials": table("Date,load", lambda k, d, v: f"{44550 + k},{v}", SHUFFLED),
    "decimal years": table("time,load", lambda k, d, v: f"{2001 + k / 4},{v}", SHUFFLED),
    "quarters": table("period,load", lambda k, d, v: f"Q{k % 4 + 1} {2001 + k // 4},{v}", SHUFFLED),
    "weeks": table("week,load", lambda k, d, v: f"{2020 + (k + 40) // 52}-W{(k + 40) % 52 + 1},{v}", SHUFFLED),
    "fiscal years": table("year,load", lambda k, d, v: f"{1990 + k}/{(91 + k) % 100:02},{v}", SHUFFLED),
    "numbered labels": table("week,load", lambda k, d, v: f"Week {k + 1},{v}", SHUFFLED),
    "zone names": table(
        "time,load", lambda k, d, v: f"2021-10-31 02:{k % 12 * 5:02} {'CEST' if k < 12 else 'CET'},{v}", SHUFFLED
    ),
    "no year": table("day,load", lambda k, d, v: f"{d:%d %b},{v}", range(N - 1, -1, -1)),
    "date and clock": table("Date,Time,load", lambda k, d, v: f"2021-03-0{1 + k // 12},{k % 12 * 2}:30,{v}", SHUFFLED),
    "date parts": table("Year,Month,Day,load", lambda k, d, v: f"{d:%Y,%b,%d},{v}", SHUFFLED),
    "parts beside a date": table("date,year,weekday,load", lambda k, d, v: f"{d:%F,%Y,%w},{v}"),
    "row numbers and an id": table(",date,station_id,load", lambda k, d, v: f"{3 * k},{d:%F},4711,{v}"),
    "row names": table('"day" "load"', lambda k, d, v: f'"{k + 1}" {d:%F} {v}'),
    "a total": PLAIN + f"Grand Total,{VALUES.sum():.2f}\n",
    "a total without a label": table("load", lambda k, d, v: v, foot=f"\n{VALUES.sum():.2f}\n"),
    "a row of units": PLAIN.replace("load\n", "load\nUTC,kW\n"),
    "a header in a comment": table("# station 4\n# day load", lambda k, d, v: f"{d:%F}   {v}"),
    "markdown": table("| day | load |\n|---|---|", lambda k, d, v: f"| {d:%F} | {v} |"),
    "a cut last line": PLAIN + "2022-01",
    "seconds and milliseconds": table(
        "day,load", lambda k, d, v: f"{d:%F},{f'{v * 1000:.0f} ms' if k % 3 == 0 else f'{v} s'}"
    ),
    "one column with a unit": table("load", lambda k, d, v: f"{v} kWh"),
    "durations": table("day,load", lambda k, d, v: f"{d:%F},0:00:{v:05.2f}"),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "zstandard": zstandard(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped(**{"README.txt": "hello", "a.csv": PLAIN}),
    "feather": written(FRAME, "to_feather"),
    "parquet with periods": written(FRAME.set_index("day").to_period()[::-1], "to_parquet"),
    **{
        f"json {kind}": FRAME.set_index("day").iloc[SHUFFLED].to_json(orient=kind, date_format="iso")
        for kind in ("split", "index", "columns", "table")
    },
}


@pytest.mark.parametrize("name", ONE_SERIES)
def test_only_the_values_are_read_and_in_time_order(read, name):
    (series,) = read(ONE_SERIES[name])
    assert (series.name, series.error) == ("load", None)
    assert_allclose(series.values, VALUES)


def test_long_and_wide_tables_are_split_and_say_so(read):
    long = table("date,shop,sales", lambda k, d, v: f"{d:%F},7,{v}\n{d:%F},007,{-v}", SHUFFLED, "Total,,0\n")
    wide = pd.DataFrame([VALUES, -VALUES], pd.Index(["7", "007"], name="shop"), range(1990, 1990 + N)).to_csv()
    for content in (long, wide):
        reading = read(content)
        assert [series.name for series in reading] == ["7", "007"]
        assert_allclose([series.values for series in reading], [VALUES, -VALUES])
    assert read(long)[0].read == "48 rows, sorted by time; time = date; 2 series by shop: sales; left out: a Total row"
    assert list(reading[0].time) == list(range(1990, 1990 + N))


def test_header_rows_are_joined(read):
    frame = pd.DataFrame({("load", "mean"): VALUES, ("load", "max"): VALUES + 1}, DAYS.rename("day"))
    assert [series.name for series in read(frame.to_csv())] == ["load mean", "load max"]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("900,1.5K,2M", [900, 1500, 2e6]),
        ("512 KiB,1 MiB,2 KiB", [512, 1024, 2]),
        ("<1,4,>100", [0.5, 4, 100]),
        ("1m30s,45s,0", [90, 45, 0]),
    ],
)
def test_units_are_put_on_one_scale(read, cells, values):
    assert_allclose(
        read("t,v\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells.split(","))))[0].values, values
    )


def test_what_is_only_named_like_time_stays_a_series(read):
    reading = read(table("day,time,min,max", lambda k, d, v: f"{d:%F},{v},{int(v)},{int(v) + 4}"))
    assert [series.name for series in reading] == ["time", "min", "max"]
    (series,) = read(table("day,load", lambda k, d, v: f"{'xyz'[k % 3]}{k}q,{v}"))
    assert "no known order" in series.read


@pytest.mark.parametrize(
    ("content", "flag"),
    [
        (PLAIN.replace(f",{VALUES[3]}", ",-9999"), "--na"),
        (PLAIN.replace(f",{VALUES[3]}", ",4 apples"), "--na"),
        (PLAIN.replace(f",{VALUES[3]}", ",broken"), "--na"),
        (table("day,phase,load", lambda k, d, v: f"{d:%F},{'ab'[k // 12]},{v}"), "--by"),
        (table("day,load", lambda k, d, v: f"{1 + k // 2:02}/01/2020 {k % 2}:00,{v}"), "--dates"),
        ("t;v\n1;1.234\n2;2.345\n", "--decimal"),
        ("1,5\n7,25\n3,75\n", "--delimiter"),
    ],
)
def test_the_flag_that_is_advised_works(read, content, flag):
    def remarks(**options):
        try:
            return " ".join(text for series in read(content, **options) for text in (series.error or "", *series.notes))
        except InputError as error:
            return str(error)

    (value,) = shlex.split(re.search(rf"{flag}[ =]('[^']*'|[-\w]+)", remarks())[1])
    assert "--" not in remarks(**{flag[2:]: (value,) if flag in ("--na", "--by") else value})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            json.dumps({"data": {"result": [{"values": [[k, "1"] for k in range(9)]}]}}),
            r"9 items, at .data.result\[0\].values",
        ),
        ("".join(f"reply {k} from the host took {k} ms\n" for k in range(9)), "free text"),
        (zipped(**{"a.csv": PLAIN, "b.csv": PLAIN}), "a.csv, b.csv.*--sheet"),
        (gzip.compress(PLAIN.encode())[:-20], "not a whole archive"),
    ],
)
def test_a_refusal_says_what_was_found(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_size_limit_applies_while_unpacking(read, monkeypatch):
    assert_allclose(read(zipped(**{"a.csv": "x", "b.csv": PLAIN}), sheet="b.csv")[0].values, VALUES)
    monkeypatch.setenv("CPPJAX_MEMORY_GB", "0.01")
    with pytest.raises(InputError, match=r"needs about 0\.01"):
        read(gzip.compress(b"1\n" * 10**7))


def test_frames_are_understood_as_files_are():
    shuffled, zones = FRAME.iloc[SHUFFLED], [datetime.timezone(datetime.timedelta(hours=int(k) % 2)) for k in SHUFFLED]
    text = shuffled["day"].dt.strftime("%F")
    mixed = pd.Series(
        [day.to_pydatetime().replace(tzinfo=zone) for day, zone in zip(shuffled["day"], zones, strict=True)],
        shuffled.index,
        object,
    )
    dataset = xr.Dataset(
        {"load": ("time", VALUES), "crs": 0, "time_bnds": (("time", "nv"), np.zeros((N, 2))), "mask": ("x", [1, 0])},
        {"time": DAYS},
    )
    for data in (
        *(shuffled.assign(day=days) for days in (text, text.astype("category"), mixed)),
        pl.from_pandas(shuffled.assign(day=text)),
        dataset,
    ):
        (series,) = collect(data)
        assert_allclose(series.values, VALUES)


def test_long_ids_beside_a_null_stay_apart():
    frame = pl.DataFrame({"id": [2**60 + 1, 2**60 + 2, None] * 3, "t": np.arange(9) // 3, "v": VALUES[:9]})
    assert [series.name for series in collect(frame, by="id")] == [str(2**60 + 1), str(2**60 + 2), "nan"]


ZONES = [
    None,
    "UTC",
    "Europe/Paris",
    "dateutil/Asia/Tokyo",
    datetime.timezone(datetime.timedelta(hours=-3), "BRT"),
    "+05:30",
]
TICKS = st.lists(st.integers(-(10**9), 4 * 10**9), min_size=2, max_size=5, unique=True).map(sorted)


@given(
    st.one_of(
        st.builds(
            lambda ticks, zone: pd.to_datetime(ticks, unit="s", utc=True).tz_convert(zone),
            TICKS,
            st.sampled_from(ZONES),
        ),
        TICKS.map(lambda ticks: pd.to_timedelta(ticks, "s")),
        TICKS.map(lambda ticks: pd.to_datetime(ticks, unit="s").to_period("W")),
        TICKS.map(pd.IntervalIndex.from_breaks),
        TICKS.map(lambda ticks: pd.IntervalIndex.from_breaks(pd.to_datetime(ticks, unit="s"), "left")),
        TICKS.map(pd.CategoricalIndex),
        TICKS.map(lambda ticks: pd.Index(ticks, "Int64")),
        st.lists(st.floats(allow_nan=False), min_size=1).map(pd.Index),
        st.lists(st.text("ab$"), min_size=1).map(pd.Index),
        st.lists(st.dates(), min_size=1).map(pd.Index),
    )
)
def test_any_time_axis_survives_storing(time):
    pd.testing.assert_index_equal(stored_times.decode(json.loads(json.dumps(stored_times.encode(time)))), time)
