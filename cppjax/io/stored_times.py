"""Any pandas index as plain JSON data, and back.

Dates are stored as whole ticks with their unit and zone, so that they come back exactly. Labels that JSON cannot hold
are stored as text.
"""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz

from cppjax.io import migrations
from cppjax.io.text import plain


def _encode_zone(time: pd.DatetimeIndex) -> dict[str, Any]:
    zone = time.tz
    if key := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return {"name": key}
    if match := re.search(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", repr(zone)):
        return {"name": f"dateutil/{match[1]}"}
    offset = zone.utcoffset(None)
    is_dateutil = type(zone).__module__.startswith("dateutil")
    # A zone that has neither a name nor one offset is kept as UTC, with the same instants.
    return {"offset": offset.total_seconds() if offset else 0, "dateutil": is_dateutil, "label": zone.tzname(None)}


def _decode_zone(stored: dict[str, Any]) -> datetime.tzinfo | str | None:
    if "name" in stored:
        return stored["name"]
    if stored["dateutil"]:
        return tz.tzoffset(stored["label"], stored["offset"]) if stored["offset"] else tz.tzutc()
    offset = datetime.timedelta(seconds=stored["offset"])
    is_unnamed = stored["label"] in (None, datetime.timezone(offset).tzname(None))
    return datetime.timezone(offset) if is_unnamed else datetime.timezone(offset, stored["label"])


def encode(time: pd.Index) -> dict[str, Any]:
    head = {"name": plain(time.name), "dtype": str(time.dtype)}
    if isinstance(time, pd.RangeIndex):
        return head | {"range": [time.start, time.stop, time.step]}
    if isinstance(time, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return (
            head | {"ticks": time.asi8.tolist()} | ({"zone": _encode_zone(time)} if getattr(time, "tz", None) else {})
        )
    if isinstance(time, pd.IntervalIndex):
        return head | {"left": encode(time.left), "right": encode(time.right), "closed": time.closed}
    if isinstance(time, pd.CategoricalIndex):
        return head | {
            "categories": encode(time.categories),
            "codes": time.codes.tolist(),
            "ordered": bool(time.ordered),
        }
    kind = pd.api.types.infer_dtype(time, skipna=False)
    if kind == "date":
        return head | {"days": [day.toordinal() for day in time]}
    if kind == "time":
        return head | {"clock": [tick.isoformat() for tick in time]}
    return head | {
        "labels": [
            tick if isinstance(tick, float) else None if tick is pd.NA else plain(tick) for tick in time.tolist()
        ]
    }


def _from_labels(labels: list[Any], dtype: str) -> pd.Index:
    if (intervals := migrations.intervals_in_text(labels, dtype)) is not None:
        return intervals
    try:
        return pd.Index(labels, dtype=dtype, tupleize_cols=False)
    except (TypeError, ValueError, ImportError):
        return pd.Index(labels, tupleize_cols=False)


def decode(stored: dict[str, Any]) -> pd.Index:
    if "range" in stored:
        time = pd.RangeIndex(*stored["range"])
    elif "left" in stored:
        time = pd.IntervalIndex.from_arrays(decode(stored["left"]), decode(stored["right"]), stored["closed"])
    elif "codes" in stored:
        time = pd.CategoricalIndex(
            pd.Categorical.from_codes(stored["codes"], decode(stored["categories"]), stored["ordered"])
        )
    elif "days" in stored:
        time = pd.Index([datetime.date.fromordinal(day) for day in stored["days"]])
    elif "clock" in stored:
        time = pd.Index([datetime.time.fromisoformat(tick) for tick in stored["clock"]])
    elif "labels" in stored:
        time = _from_labels(stored["labels"], stored["dtype"])
    elif zoned := re.fullmatch(r"datetime64\[(\w+), (.*)\]", stored["dtype"]):
        zone = _decode_zone(stored["zone"]) if "zone" in stored else migrations.zone_in_dtype(zoned[2])
        time = pd.DatetimeIndex(np.array(stored["ticks"], f"datetime64[{zoned[1]}]"), tz="UTC").tz_convert(zone)
    elif isinstance(dtype := pd.api.types.pandas_dtype(stored["dtype"]), pd.PeriodDtype):
        time = pd.PeriodIndex.from_ordinals(stored["ticks"], freq=dtype.freq)
    else:
        time = pd.Index(np.array(stored["ticks"], dtype))
    return time.rename(tuple(stored["name"]) if isinstance(stored["name"], list) else stored["name"])
