import dask.array
import numpy as np
import numpyro.distributions as dist
import pytest

import cppjax
from cppjax import cluster, models
from tests.integration.cases import CASES
from tests.reference import total_variation

STEP = cppjax.datasets.steps([0, 4], 25, sigma=0.5)
MODEL = models.NormalMean(dist.HalfNormal(2), scale=3)


def test_detect_reports_and_stores_the_unknowns(tmp_path):
    case = CASES["two"]()
    cppjax.detect(case.x, case.model, hazard=case.hazard).save(tmp_path / "result.nc")
    detection, right = cppjax.Detection.load(tmp_path / "result.nc"), case.answer()
    (finding,) = detection
    np.testing.assert_allclose(finding.probability, right.change, atol=0.005)
    assert finding.hazard == pytest.approx(right.weight @ case.points["hazard"], rel=0.01)
    assert finding.shared["sigma"].quantile(0.5) == pytest.approx(right.quantile(case.points["sigma"], 0.5), rel=0.02)
    assert f"sigma {finding.shared['sigma'].mean:.3g} (90% between" in str(detection)


def test_a_plain_step_is_found():
    assert cppjax.detect(STEP, hazard=dist.Beta(1, 30)).changepoints == [25]
    assert cppjax.detect(STEP, "normal-shared-sigma").changepoints == [25]


def test_a_version_3_result_opens():
    (finding,) = cppjax.Detection.load("tests/fixtures/detection_v3.nc")
    assert [change.time for change in finding.changes] == [1899]
    assert 110 < finding.shared["sigma"].quantile(0.1) < finding.shared["sigma"].mean < 140


def test_a_rerun_of_partitions_notices_another_prior(tmp_path):
    others = (
        MODEL,
        MODEL,
        models.NormalMean(dist.HalfCauchy(2), scale=3),
        models.NormalMean(dist.HalfCauchy(3), scale=3),
    )
    assert [cluster.detect(STEP, tmp_path / "out", model).skipped for model in others] == [0, 1, 0, 0]
    assert cluster.load(tmp_path / "out")["index"].tolist() == [25]


def test_apply_gives_the_unknowns_as_variables():
    case = CASES["two"]()
    blocks, right = dask.array.from_array(np.tile(case.x, (2, 1)), (1, 8)), case.answer()
    result = cluster.apply(cppjax.exact, blocks, case.model, case.hazard).compute(scheduler="synchronous")
    assert total_variation(result["last"], right.last).max() < 0.005
    np.testing.assert_allclose(result["shared_hazard"], right.weight @ case.points["hazard"], rtol=0.01)
