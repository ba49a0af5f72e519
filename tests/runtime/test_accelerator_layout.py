"""The public functions as an accelerator gets them: placed, padded and traced for a GPU, and then run on the CPU."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import cppjax
from benchmarks.stand_in import Accelerator, Arrived, pretending, program_for
from cppjax import alarms, hazards, models
from cppjax.runtime import layout, plans
from cppjax.runtime.preparation import prepare
from tests.marks import slow_but_for
from tests.reference import total_variation

MODEL, KNOWN_SIGMA, UNKNOWN_SIGMA = models.Normal(), models.NormalMean(scale=3), models.NormalMean(dist.HalfNormal(2))
# A GPU pads these to 6 series of 48 values, and a CPU to 64 values.
X, LENGTHS = cppjax.datasets.steps([0, 5, 2], [12, 13, 12], batch=(5,)), np.array([37, 36, 17, 2, 33])
X[0, 20] = np.nan


def on_gpu(**options):
    return pretending(Accelerator(), **options)


def segment(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 3)), 1), obs=y)


def smoothing(**options):
    smoothed = cppjax.smooth(X, MODEL, lengths=LENGTHS, **options)
    return smoothed.change, smoothed.best, smoothed.count(4), smoothed.parameters()


def forecasting():
    forecast = cppjax.predict(X, KNOWN_SIGMA, lengths=LENGTHS)
    return forecast.mean, forecast.quantile([[0.1], [0.9]]), forecast.cdf(1.0), forecast.log_prob(1.0)


def monitoring():
    monitor = cppjax.Monitor(MODEL, streams=5, candidates=16, threshold=0.9)
    raised = monitor.update(X[:, :30]) + monitor.update(X[:, 30:])
    return [alarm[:4] for alarm in raised], monitor.last


CALLS = {
    "jacobi": lambda: cppjax.jacobi(X, MODEL, lengths=LENGTHS, history=True),
    "jacobi, sweeps": lambda: cppjax.jacobi(X, MODEL, hazards.min_length(2), tol=1e-12, sweeps=4, lengths=LENGTHS),
    "jacobi, window": lambda: cppjax.jacobi(X, MODEL, window=9, evidence="plugin", lengths=LENGTHS),
    "exact": lambda: cppjax.exact(X, MODEL, lengths=LENGTHS, history=True),
    "exact, longer": lambda: cppjax.exact(np.tile(X[:3], 4)[:, :131], MODEL),
    "pruned": lambda: cppjax.pruned(X, MODEL, candidates=16, lengths=LENGTHS),
    "smooth": smoothing,
    "smooth, counted": lambda: cppjax.smooth(X, MODEL, changes=1, lengths=LENGTHS).change,
    "direct": lambda: [method(X, MODEL, lengths=LENGTHS) for method in (cppjax.at_most_one, cppjax.exactly_one)],
    "predict": forecasting,
    "score": lambda: cppjax.score(X, KNOWN_SIGMA, lengths=LENGTHS),
    "track": lambda: dict(cppjax.track(X, KNOWN_SIGMA, lengths=LENGTHS)),
    "fit": lambda: cppjax.fit(X, KNOWN_SIGMA, learn=["hazard"], pooled=True, lengths=LENGTHS).hazard,
    "rank": lambda: cppjax.rank(X, [MODEL, KNOWN_SIGMA], lengths=LENGTHS).select_dtypes("number").to_numpy(float),
    "alarms": lambda: [
        *(statistic(X, lengths=LENGTHS) for statistic in (alarms.glr, alarms.cusum, alarms.shiryaev)),
        alarms.cpp(X, MODEL, lengths=LENGTHS),
    ],
    "unknowns": lambda: cppjax.exact(X, UNKNOWN_SIGMA, lengths=LENGTHS, second_last=False).last,
    "detect": lambda: [finding.probability for finding in cppjax.detect(X, "normal")],
    "Monitor": monitoring,
    "enumeration": lambda: cppjax.truth.enumerate_segmentations(X[0, 7:18], KNOWN_SIGMA).last,
    "simulate": lambda: cppjax.truth.simulate(KNOWN_SIGMA, 37, batch=(5,)),
}


@pytest.mark.parametrize("name", slow_but_for(CALLS, "jacobi", "exact", "detect"))
def test_a_gpu_gives_what_a_cpu_does(name):
    expected = jax.tree.leaves(CALLS[name]())
    with on_gpu(is_chosen=True) as programs:
        actual = jax.tree.leaves(CALLS[name]())
    assert programs
    for ours, theirs in zip(actual, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def test_lines_that_join_on_a_gpu():
    expected = cppjax.smooth(X, "joined-trend", lengths=LENGTHS)
    with on_gpu(is_chosen=True) as programs:
        actual = cppjax.smooth(X, "joined-trend", lengths=LENGTHS)
    assert programs and (actual.best == expected.best).all()
    assert (abs(actual.change - expected.change).max(1) <= actual.error + expected.error).all()


@pytest.mark.slow
def test_a_panel_on_a_gpu():
    x = cppjax.datasets.steps([0, 3], [18, 19], batch=(5,)).astype(np.float32)
    with on_gpu(is_chosen=True) as programs:
        (event,) = cppjax.panel(x, KNOWN_SIGMA).events
    assert event.index == 18
    assert "recursions.links.kernel" in {program.name for program in programs}


@pytest.mark.slow
def test_draws_on_a_gpu():
    with on_gpu(is_chosen=True):
        smoothed = cppjax.smooth(X, MODEL, lengths=LENGTHS)
        drawn = smoothed.draws(400)["change"].mean("draw").to_numpy()
    assert np.all(
        abs(drawn - smoothed.change) <= 4.5 * np.sqrt(smoothed.change * abs(1 - smoothed.change) / 400) + 0.01
    )


@pytest.mark.slow
def test_a_numerical_model_on_a_gpu_takes_all_its_starts_at_once():
    with on_gpu(is_chosen=True) as programs:
        posterior = cppjax.exact(X, models.from_numpyro(segment), lengths=LENGTHS)
    right = cppjax.exact(X, KNOWN_SIGMA, lengths=LENGTHS)
    assert total_variation(posterior.last, right.last).max() < 0.01
    assert "integration.tabulation._round" in {program.name for program in programs}


@pytest.mark.slow
def test_mcmc_on_a_gpu_is_right_with_one_program_and_no_repeated_scatter():
    with on_gpu(is_chosen=True) as programs:
        report = cppjax.compare(
            X, KNOWN_SIGMA, lengths=LENGTHS, mcmc_on="all", target=0.002, draws=1050, tolerance=0.99
        )
    truth, right = report.mcmc, cppjax.exact(X, KNOWN_SIGMA, lengths=LENGTHS)
    assert np.all(abs(truth.last - right.last) <= 4.5 * truth.mcse.last + 1e-3)
    rounds = [program for program in programs if program.name == "truth.tries.advance"]
    assert len(set(truth.draws)) > 1, "some series must stop before the others"
    assert len({program.shapes for program in rounds}) == 1
    scatters = re.findall(r"stablehlo\.scatter.*?stablehlo\.return", rounds[0].lowered("cuda").as_text(), re.DOTALL)
    sums = [scatter for scatter in scatters if "stablehlo.add" in scatter]
    assert sums
    assert all("unique_indices = true" in scatter for scatter in sums)


@pytest.mark.parametrize("n", [2, 17, 70, 130])
def test_the_sampler_is_given_proposals_as_long_as_its_series(n):
    x = cppjax.datasets.steps([0], n)
    program = program_for("truth.tries.advance", lambda: cppjax.mcmc(x, KNOWN_SIGMA), is_chosen=True)
    series, proposals, from_prior = program.arguments[1][:3]
    assert {leaf.shape[1] for leaf in jax.tree.leaves((proposals, from_prior))} == {series.x.shape[1]}


def sent_to_the_gpu(call):
    """The name of the first program, if the call has any for the GPU."""

    def stop(program):
        raise Arrived(program)

    try:
        with on_gpu(on_arrival=stop):
            call()
    except Arrived as arrived:
        return arrived.program.name
    return None


SERIAL = {
    "from_numpyro": lambda: cppjax.exact(X[0], models.from_numpyro(segment)),
    "mcmc": lambda: cppjax.mcmc(X[0], KNOWN_SIGMA, draws=50),
    "track": lambda: cppjax.track(X, KNOWN_SIGMA),
    "sweeps": lambda: cppjax.jacobi(X[0], MODEL, sweeps=50),
    "Monitor": lambda: cppjax.Monitor(MODEL, streams=64, threshold=0.9).update(np.zeros(64)),
}


@pytest.mark.parametrize("name", SERIAL)
@pytest.mark.slow
def test_long_but_narrow_work_stays_on_the_host(name):
    assert sent_to_the_gpu(SERIAL[name]) is None


def test_many_quantiles_go_to_the_gpu():
    forecast = cppjax.predict(X, KNOWN_SIGMA)
    assert sent_to_the_gpu(lambda: forecast.quantile(0.5)) is None
    levels = np.linspace(0.01, 0.99, 500)[:, None]
    assert sent_to_the_gpu(lambda: forecast.quantile(levels)) == "recursions.predictive.quantile"


def test_few_programs_serve_an_octave_of_sizes():
    def shape(count, n):
        batch = prepare(np.zeros((count, n), np.float32), MODEL, 0.02)
        return layout.layout_for(batch, plans.exact(batch))

    with on_gpu(is_chosen=True):
        lengths, chunks = ({size: shape(size, size)[k] for size in range(257, 513, 5)} for k in (3, 2))
    assert (len(set(lengths.values())), len(set(chunks.values()))) == (4, 2)
    assert all(size <= lengths[size] <= size * 1.25 and size <= chunks[size] <= size * 1.5 for size in lengths)


@contextlib.contextmanager
def nothing_fetched(monkeypatch, least):
    """Fails if so many numbers are copied from a JAX array to NumPy. A CPU has no transfer for JAX's guard to see."""
    asarray = np.asarray

    def guarded(array, *arguments, **options):
        assert not isinstance(array, jax.Array) or array.size < least, "an array went through NumPy"
        return asarray(array, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(np, "asarray", guarded)
        yield


@pytest.mark.parametrize("function", [cppjax.exact, cppjax.jacobi, cppjax.smooth], ids=lambda each: each.__name__)
@pytest.mark.slow
def test_jax_input_stays_on_the_gpu(function, monkeypatch):
    x = np.tile(X, 4)[:, :131].astype(np.float32)
    expected, placed = function(x, lengths=LENGTHS + 94), jnp.asarray(x)
    # So little memory that the batch takes two launches.
    with pretending(Accelerator(bytes_limit=1.6e7), is_chosen=True), nothing_fetched(monkeypatch, 131):
        actual = function(placed, lengths=LENGTHS + 94)
        placed.delete()  # as donating it to another program would
        fields = actual._parts()[1]
    for name, field in expected._parts()[1].items():
        assert isinstance(fields[name], jax.Array)
        assert_allclose(fields[name], field, atol=2e-3, err_msg=name)
    assert actual.to_frame().shape == expected.to_frame().shape
    assert actual.plot(0).axes


def test_jax_input_on_the_gpu_is_still_checked():
    with on_gpu(is_chosen=True), pytest.raises(cppjax.InputError, match="infinite at index 3"):
        cppjax.exact(jnp.asarray(X).at[2, 3].set(jnp.inf))
