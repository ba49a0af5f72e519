"""The default monitor, calibration and all, on every kind of stream in the study."""

import numpy as np
import pytest
from scipy import stats

import cppjax
from validation.stream_kinds import FURTHER, KINDS, hourly_rates

pytestmark = pytest.mark.slow

_rng = np.random.default_rng(0)
STREAMS = {kind: draw(_rng, (64, 2000)) for kind, draw in KINDS.items()}


def most_alarms(values, rate=1e-4):
    return stats.poisson(rate * values).isf(1e-3)


@pytest.mark.parametrize("kind", STREAMS)
def test_no_more_false_alarms_than_were_promised(kind):
    assert len(cppjax.Monitor(streams=64).update(STREAMS[kind])) <= most_alarms(STREAMS[kind].size)


def test_the_rate_holds_for_a_period_that_is_fitted_to_a_few_cycles():
    x = FURTHER["a period of 52.18"](np.random.default_rng(0), (64, 1200))
    assert len(cppjax.Monitor.from_history(x[:, :300]).update(x[:, 300:])) <= most_alarms(64 * 900)


@pytest.mark.parametrize(("model", "share"), [(None, 0.95), ("bernoulli", 0.75)])
def test_rare_ones_keep_the_rate_and_their_rise_is_seen(model, share):
    """The family's prior is scaled to the warm-up, so it may find a rate of 30% hard to believe."""
    x = np.random.default_rng(1).random((64, 1150)) < np.repeat([0.05, 0.3], [1000, 150])
    watch = cppjax.Monitor(model, streams=64)
    assert len(watch.update(x[:, :1000])) <= most_alarms(64_000)
    seen = {alarm.stream for alarm in watch.update(x[:, 1000:]) if alarm.direction == "up"}
    assert len(seen) >= stats.binom(64, share).ppf(0.01)


def test_hourly_counts_keep_the_rate_and_a_drop_is_seen_within_a_day():
    x = np.random.default_rng(2).poisson(hourly_rates(2024) * np.repeat([1, 0.6], [2000, 24]), (64, 2024))
    watch = cppjax.Monitor.from_history(x[:, :672])
    assert len(watch.update(x[:, 672:2000])) <= most_alarms(64 * 1328)
    assert len({alarm.stream for alarm in watch.update(x[:, 2000:]) if alarm.size < 0}) >= 61


def test_an_odd_stream_makes_no_other_cautious():
    x = np.stack([STREAMS["normal"][0], STREAMS["exponential"][0]])[:, :500]
    both, alone = cppjax.Monitor.from_history(x), cppjax.Monitor.from_history(x[0])
    assert both.thresholds[0] == alone.threshold < 0.9 < both.thresholds[1]


class Unhelpful(cppjax.models.Poisson):
    def simulate_after(self, seen, rng, shape):
        return rng.poisson(rng.exponential(3, shape))


def test_a_family_simulates_itself():
    """These copies are far noisier than a Poisson stream, so the threshold must rise."""
    plain, wary = (cppjax.Monitor(model(3, 1), false_alarms=1e-3) for model in (cppjax.models.Poisson, Unhelpful))
    assert plain.threshold < 0.6 and wary.threshold > 0.95


def test_a_monitor_with_no_arguments_calibrates_itself_and_sees_a_step():
    x, watch = cppjax.datasets.steps([10, 13], [400, 30], seed=2), cppjax.Monitor()
    (alarm,) = watch.update(x)
    assert abs(alarm.location - 400) <= 2
    assert 400 <= alarm.index < 410
    stricter = cppjax.Monitor(false_alarms=1e-6)
    stricter.update(x[:400])
    assert 0.5 <= watch.threshold < stricter.threshold < 1


def test_an_early_step_is_not_taken_for_a_trend():
    x = np.random.default_rng(3).normal(size=(64, 100)) + 2 * (np.arange(100) >= 28)
    assert len({alarm.stream for alarm in cppjax.Monitor(streams=64).update(x)}) >= stats.binom(64, 0.9).ppf(0.01)
    assert [alarm.location for alarm in cppjax.Monitor().update(cppjax.datasets.nile()[1])] == [28]
