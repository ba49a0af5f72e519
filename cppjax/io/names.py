"""What a column's name suggests about its role, in English and in a few other languages.

A name is never more than a suggestion. Whoever asks also checks it against the cells.
"""

import functools
import re
from collections.abc import Hashable

_NAMES = {
    "year": r"year|yr|yy|yyyy|jahr|ann[ée]e|a[ñn]o|fy|fiscal year",
    "quarter": r"quarter|qtr|quartal",
    "month": r"month|mo|mon|mm|monat|mois|mes|period",
    "week": r"week|wk|kw|iso ?week|week (no|number|of year)",
    "day": r"day|dy|dd|tag|jour|d[ií]a|day of month",
    "day of year": r"doy|day ?of ?year|yday|julian day|day",
    "hour": r"hour|hr|hh|stunde|hhmm|hour of day",
    "minute": r"minute|min|mn|mm|mi",
    "second": r"second|sec|ss",
    "weekday": r"weekday|day ?of ?week|dow|wday",
    "clock": r"(local |utc )?(time|hour|zeit|uhrzeit|heure|hora|clock)( of day| utc| local)?",
    "date": r"(.* )?(date|datum|fecha|day|month|week|period|time ?stamp|date ?time|time|ds|dt|zeit)"
    r"|when|yyyy ?mm ?(dd)?",
    "moment": r"(.* )?(ts|time|time ?stamp|date ?time|date|datum|fecha|epoch|unix ?(time)?|at|ds|dt|t|zeit)( .*)?"
    r"|created|updated|index",
    "axis": r"(time|t|elapsed( time)?|wall ?time|relative time|time ?stamp|ts|time ?point)"
    r"( (in )?(s|ms|us|ns|sec|seconds|min|minutes|h|hrs?|hours|d|days|weeks|months|years))?"
    r"|date|datum|date ?time|epoch|period|(global |time ?)?step|iter|iteration|decimal( date| year)?"
    r"|frame|tick|cycle|round|episode",
    "row": r"index|idx|row|row (no|number|id)|#|unnamed \d+|no|nr|obs|seq|id|level \d|index level \d+|",
    "id": r"(.* )?(id|no|nr|code|key|uuid|zip|sku)|table|station|stn|site|version"
    r"|lat|lon|lng|latitude|longitude|elevation",
    "key": r"(.* )?(id|key|name|host|hostname|server|instance|sensor|device|series|metric|variable|store|site|station"
    r"|symbol|ticker|run|tag|field|node)",
    "thing": r"(.* )?(region|country|state|city|district|area|zone|shop|branch|subject|patient|participant|user|group"
    r"|product|item|category|class|type|machine|unit|channel|line|plot|team|age|member|replicate)( .*)?",
}
_HINTS = {"year": "y", "quarter": "q", "month": "m|mnth|mth", "week": "w|woy", "day": "d|dom|date", "hour": "h|he"}


@functools.lru_cache(1024, typed=True)
def _words(name: Hashable) -> list[str]:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()
    return re.sub(r"[_.:()\[\]-]|(?<=.)#|#(?=.)", " ", words).split()


def is_named(name: Hashable, *roles: str) -> bool:
    return any(re.fullmatch(_NAMES[role], " ".join(_words(name))) for role in roles)


def hints_at(name: Hashable, role: str) -> bool:
    """Whether a word of the name fits a part of a date, as in `date_of_month`."""
    return any(re.fullmatch(f"{_NAMES.get(role, role)}|{_HINTS.get(role, role)}", word) for word in _words(name))


def is_axis_name(name: Hashable) -> bool:
    return is_named(name, "axis", "row", "year", "quarter", "week") or str(name).strip().lower() in ("month", "day")
