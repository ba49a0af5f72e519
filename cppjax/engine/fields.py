"""What the recursions hand to the public results. Every array has a row for each series of a flat batch."""

from collections.abc import Mapping
from typing import TypedDict, cast

from cppjax.numerics.kinds import Values
from cppjax.numerics.marginal import Marginal


class Fields(TypedDict, total=False):
    """As many of a `Posterior`'s fields as a method computes."""

    last: Values
    valid: Values
    second_last: Values
    changed: Values
    log_evidence: Values
    history: Values
    sweeps: Values
    residual: Values
    solved: Values
    merged: Values
    error: Values
    shared: dict[str, Marginal]


def plus_error(fields: Fields, error: Values | None) -> Fields:
    """The fields, with a further source of error added to any that they have."""
    if error is None:
        return fields
    return fields | {"error": (fields["error"] + error).clip(max=1) if "error" in fields else error}


def only(arrays: Mapping[str, object], *names: str) -> Fields:
    """Those of the named fields that are there."""
    return cast(Fields, {name: arrays[name] for name in names if name in arrays})
