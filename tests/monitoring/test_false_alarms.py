"""The default monitor, calibration and all, on every kind of stream in the study."""

import pytest
from scipy import stats

import cppjax
from validation.streams import null_kinds

STREAMS = null_kinds((64, 2000))
HIDDEN_BY_THE_WARM_UP = ("Student-t(3)", "AR(1), 0.5", "AR(1), 0.8", "a random walk")
KNOWN_MISS = pytest.mark.xfail(strict=True, raises=AssertionError, reason="50 values can hide this noise law")


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[KNOWN_MISS] * (kind in HIDDEN_BY_THE_WARM_UP)) for kind in STREAMS]
)
def test_no_more_false_alarms_than_were_promised(kind):
    alarms = cppjax.Monitor(streams=64).update(STREAMS[kind])
    assert len(alarms) <= stats.poisson(1e-4 * STREAMS[kind].size).isf(1e-3)


def test_a_monitor_with_no_arguments_calibrates_itself_and_sees_a_step():
    x, watch = cppjax.datasets.steps([10, 13], [400, 30], seed=2), cppjax.Monitor()
    (alarm,) = watch.update(x)
    assert abs(alarm.location - 400) <= 2
    assert 400 <= alarm.index < 410
    stricter = cppjax.Monitor(false_alarms=1e-6)
    stricter.update(x[:50])
    assert 0.5 <= watch.threshold < stricter.threshold < 1
