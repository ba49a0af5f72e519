import numpy as np
import pytest

import cppjax
from cppjax import models
from cppjax.runtime import scaling
from cppjax.runtime.preparation import prepare


def test_a_large_batch_is_scaled_on_the_device_as_on_the_host(monkeypatch):
    monkeypatch.setattr(scaling, "ON_DEVICE_FROM", 1)
    x = np.random.default_rng(0).normal(1e6, 2, (2100, 50))
    x[0], x[1], x[2, ::3] = 7, np.nan, np.nan
    for data in (x, x.astype(np.float32)):
        ours, theirs = prepare(data, None, 0.02).series.model, models.Normal.scaled(data)
        for name in ("mean", "kappa", "alpha", "beta"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=50 * np.finfo(data.dtype).eps)
    x[5] *= 1e200
    with pytest.raises(cppjax.InputError, match="Series 5 has values too large"):
        cppjax.exact(x)
