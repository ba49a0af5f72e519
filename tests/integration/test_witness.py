"""MCMC samples the unknowns itself."""

import numpy as np
import pytest

import cppjax
from cppjax import InputError, models
from tests.integration.cases import CASES
from tests.reference import total_variation

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("two", {}),
        ("discrete", {}),
        ("keyword", {}),
        ("sigma", {"changes": 2}),
        ("two", {"sampler": "nuts", "draws": 500}),
    ],
)
def test_mcmc_agrees_with_quadrature(name, options):
    case = CASES[name]()
    truth = cppjax.mcmc(*case[:3], **options)
    right = case.answer(allows=lambda each: options.get("changes") in (None, len(each)))
    assert truth.converged
    for field in ("last", "second_last", "change"):
        assert (abs(getattr(truth, field) - getattr(right, field)) < 4.5 * getattr(truth.mcse, field) + 1e-3).all()
    for unknown, points in case.points.items():
        mean = right.weight @ points
        error = np.sqrt(right.weight @ (points - mean) ** 2 / truth.ess)
        assert truth.shared[unknown].mean == pytest.approx(mean, abs=4.5 * error)
    if name == "sigma":
        posterior = truth.to_arviz().posterior
        assert (posterior["changes"] == 2).all()
        assert float(posterior["sigma"].mean()) == pytest.approx(truth.shared["sigma"].mean)


def test_a_number_of_changes_that_cannot_be_is_refused():
    with pytest.raises(InputError, match="at most 2 changes"):
        cppjax.mcmc([1.0, 2, 3], models.Normal(), changes=3)


def test_compare():
    case = CASES["two"]()
    comparison = cppjax.compare(*case[:3])
    assert total_variation(comparison.exact.last, case.answer().last) < 0.005
    assert "confirms exact" in " ".join(str(comparison).split())
