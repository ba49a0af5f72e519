"""`detect` on every kind of plain series in the study, and with its assumptions pinned."""

import zlib

import numpy as np
import pytest
from scipy.signal import lfilter

import cppjax
from validation import kinds, plain

pytestmark = pytest.mark.slow

MISSED = (
    "a sensor that sticks for a while",
    "a change in the shape of a cycle",
    "an occupancy that rises",
    "failures that cause retries",
    "a river after storms",
)
KNOWN_MISS = pytest.mark.xfail(strict=True, raises=AssertionError, reason="detect is wrong on one of these")
RNG = np.random.default_rng(0)
TIME, NOISE = np.arange(200), RNG.normal(size=200)
LATER = TIME >= 100


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=[KNOWN_MISS] * (kind in MISSED)) for kind in plain.ALL])
def test_just_the_true_changes_are_found(kind):
    rng = np.random.default_rng(zlib.crc32(kind.encode()))
    for case in [plain.ALL[kind](rng) for _ in range(3)]:
        assert case.is_met_by(case.finding())


@pytest.mark.parametrize(
    ("noise", "x", "words"),
    [
        ("independent", NOISE + 4 * LATER, "independent"),
        ("correlated", lfilter([1], [1, -0.6], NOISE) + 8 * LATER, "correlat"),
        ("walk", NOISE.cumsum() + 15 * LATER, "walk"),
        ("histogram", np.where(LATER, 3 * np.sign(NOISE), 0) + 0.3 * NOISE, "any shape"),
        ("waveform", np.sin(np.where(LATER, 1.3, 0.4) * TIME) + 0.05 * NOISE, "oscillation"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_pinned_noise_is_used_and_finds_its_change(noise, x, words):
    finding = cppjax.detect(x, noise=noise, season=None)[0]
    assert words in finding.account
    assert kinds.is_right(finding.changepoints, [100], 4)


def test_pinned_ranks_are_used_and_find_their_change():
    finding = cppjax.detect(np.exp(2 * NOISE + 7 * LATER), scale="ranks", season=None)[0]
    assert "rank" in finding.account
    assert kinds.is_right(finding.changepoints, [100], 4)


def test_pins_overrule_the_evidence():
    walk, line = NOISE.cumsum(), 0.1 * TIME + NOISE
    assert cppjax.detect(walk, noise="walk").changepoints == []
    assert len(cppjax.detect(walk, noise="independent", shape="level").changepoints) >= 3
    assert cppjax.detect(line, shape="line").changepoints == []
    stairs = cppjax.detect(line, shape="level", noise="independent")[0]
    assert len(stairs.changes) >= 3
    assert {change.direction for change in stairs.changes} == {"up"}


@pytest.mark.parametrize("options", [{"noise": "pink"}, {"shape": "curve"}, {"noise": "walk", "model": "normal"}])
def test_a_pin_that_cannot_hold_is_refused(options):
    with pytest.raises(cppjax.InputError, match=r"noise|shape"):
        cppjax.detect(NOISE, **options)
