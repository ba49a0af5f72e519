import pytest


def slow_but_for(cases, *kept):
    """Parameters of which `make test` runs only a few, since each compiles programs of its own."""
    assert set(kept) <= set(cases)
    return [pytest.param(case, marks=[] if case in kept else pytest.mark.slow) for case in cases]
