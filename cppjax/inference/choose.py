"""Choosing the hazard, the prior and the family by their evidence."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.engine import resources
from cppjax.engine.arrays import scope
from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike, Series, family_of, prepare
from cppjax.engine.driver import Span, run
from cppjax.errors import InputError
from cppjax.inference import exact
from cppjax.models import Model
from cppjax.models.base import Spec, is_traced, list_parameters, map_parameters
from cppjax.models.lazy import numpyro
from cppjax.models.serial import name_of
from cppjax.numerics.summaries import centre_and_spread
from cppjax.recursions import forward

# The evidence often keeps rising toward a hazard of 0 or an infinitely sharp prior. A fit goes at most this
# far from its start: in logs for a positive parameter, and in the data's standard deviations for a location.
REACH = 10.0
MAX_STEPS = 300


class Fit(NamedTuple):
    """The fitted `model` and `hazard`, each series' `log_evidence` under them, and whether BFGS `converged`."""

    model: Model
    hazard: Any
    log_evidence: Any
    converged: Any


def _moved(series: Series, steps: Any, names: tuple[str, ...], unit: Array) -> Series:
    """The series with its hazard and parameters moved by unconstrained steps."""
    hazard_step, model_steps = jax.tree.map(lambda step: REACH * jnp.tanh(step / REACH), steps)
    remaining = iter(model_steps)

    def move(name: str, leaf: Array, spec: Spec) -> Array:
        if name not in names:
            return leaf
        step = next(remaining)
        return leaf * jnp.exp(step) if spec.positive else leaf + unit * step

    hazard = (
        jax.nn.sigmoid(jax.scipy.special.logit(series.hazard) + hazard_step) if "hazard" in names else series.hazard
    )
    return series._replace(model=map_parameters(move, series.model), hazard=hazard)


def _log_evidence(series: Series) -> Array:
    return exact.kernel(series, Span(len(series.x), 1), slots=None, second_last=False, history=False)["log_evidence"]


def _maximise(objective: Callable[[Any], Array], series: Series, names: tuple[str, ...]) -> tuple[Any, Array]:
    import optimistix

    parameters = [jnp.zeros_like(leaf) for name, leaf, _ in list_parameters(series.model) if name in names]
    tolerance = float(jnp.finfo(series.x.dtype).eps) ** 0.35
    solver = optimistix.BFGS(rtol=tolerance, atol=tolerance, norm=optimistix.rms_norm)
    start = (jnp.zeros_like(series.hazard), parameters)

    def loss(steps: Any, _: Any) -> Array:
        # A slight pull toward the start gives a flat or ever-rising evidence a maximum to converge on.
        return sum((step**2).sum() for step in jax.tree.leaves(steps)) * 1e-4 - objective(steps)

    solution = optimistix.minimise(loss, solver, start, max_steps=MAX_STEPS, throw=False)
    return solution.value, solution.result == optimistix.RESULTS.successful


def _unit(x: Array) -> Array:
    return centre_and_spread(x.reshape(len(x), -1)[:, 0])[1]


def _kernel(series: Series, span: Span, *, names: tuple[str, ...]) -> dict[str, Any]:
    unit = _unit(series.x)
    steps, converged = _maximise(lambda steps: _log_evidence(_moved(series, steps, names, unit)), series, names)
    best = _moved(series, steps, names, unit)
    return {"model": best.model, "hazard": best.hazard, "converged": converged, "valid": jnp.array(True)}


@functools.partial(jax.jit, static_argnames="names")
def _fit_pooled(series: Series, names: tuple[str, ...]) -> dict[str, Any]:
    def common(name: str, leaf: Array, spec: Spec) -> Array:
        mean = jnp.exp(jnp.log(leaf).mean(0)) if spec.positive else leaf.mean(0)
        return jnp.broadcast_to(mean, leaf.shape) if name in names else leaf

    series = series._replace(model=map_parameters(common, series.model), hazard=common("hazard", series.hazard, Spec()))
    unit = _unit(series.x.reshape(-1, *series.x.shape[2:]))

    def mean_evidence(steps: Any) -> Array:
        # Recomputing each series in the backward pass keeps memory to that of a few.
        one = jax.checkpoint(lambda own: _log_evidence(_moved(own, steps, names, unit)))
        return lax.map(one, series, batch_size=1 if series.x.shape[1] > 300 else 8).mean()

    steps, converged = _maximise(mean_evidence, jax.tree.map(lambda leaf: leaf[0], series), names)
    best = jax.vmap(lambda own: _moved(own, steps, names, unit))(series)
    return {"model": best.model, "hazard": best.hazard, "converged": converged}


def fit(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    learn: str | Sequence[str] | None = None,
    pooled: bool = False,
    lengths: Any = None,
) -> Fit:
    """Maximise the evidence over the hazard and the prior's parameters, starting from those given.

    Arguments not listed are those of `exact`.

    Args:
        learn: The names to fit, among "hazard" and the model's parameters; by default all but known constants.
        pooled: Fit one value of each for the whole batch, instead of one for each series.
    """
    batch = prepare(x, model, hazard, lengths)
    if is_traced(batch):
        raise InputError("fit cannot run under jit. Differentiate cppjax.exact(...).log_evidence instead.")
    specs = {name: spec for name, _, spec in list_parameters(batch.series.model) if spec.event_ndim is not None}
    known = ("hazard", *(name for name, spec in specs.items() if spec.learn))
    names = known if learn is None else (learn,) if isinstance(learn, str) else tuple(learn)
    if not names or set(names) - set(known):
        raise InputError(f"learn must name some of {', '.join(known)}; not {learn!r}.")
    forward.slots_needed(batch, None)
    cost = exact.plan_for(batch)
    cost = cost._replace(name="fit", held=8 * cost.step * batch.n, alternative="Fit on shorter stretches.", stages=1)
    if pooled:
        resources.refuse_above(8 * cost.held, resources.host_budget(), "This fit", cost.alternative)
        with scope(batch.on_host):
            found = jax.tree.map(batch.xp.asarray, _fit_pooled(batch.series, names))
    else:
        found = run(_kernel, batch, cost, {}, names=names)

    def shaped(name: str, leaf: Any, spec: Spec) -> Any:
        if name == "grid":
            return None
        return leaf[0] if spec.event_ndim is None or (pooled and name in names) else batch.unflatten(leaf)

    best, rate = map_parameters(shaped, found["model"]), shaped("hazard", found["hazard"], Spec())
    log_evidence = exact.exact(x, best, rate, lengths=lengths, second_last=False).log_evidence
    return Fit(best, rate, log_evidence, found["converged"][()] if pooled else batch.unflatten(found["converged"]))


def rank(
    x: Any,
    models: Sequence[ModelLike] | Mapping[str, ModelLike],
    hazard: Any = DEFAULT_HAZARD,
    *,
    lengths: Any = None,
) -> Any:
    """A DataFrame of the models, best first, by their log evidence summed over the batch.

    `probability` assumes that the models were equally likely, and `wins` counts the series that each fits best.
    Evidences compare only among models for counts, or among models for continuous values.
    """
    import pandas as pd

    if isinstance(models, str) or not len(models):
        raise InputError('models must be a list or dict of models or names, such as ["normal", "trend"].')
    named = list(models.items()) if isinstance(models, Mapping) else [(name_of(family_of(m)), m) for m in models]
    evidences = np.array(
        [np.ravel(exact.exact(x, m, hazard, lengths=lengths, second_last=False).log_evidence) for _, m in named]
    )
    totals = evidences.sum(1)
    columns = {
        "model": [name for name, _ in named],
        "log_evidence": totals,
        "probability": np.exp(totals - np.logaddexp.reduce(totals)),
        "wins": np.bincount(evidences.argmax(0), minlength=len(named)),
    }
    return pd.DataFrame(columns).sort_values("log_evidence", ascending=False, ignore_index=True)


def factor(name: str, x: Any, model: ModelLike = None, hazard: Any = DEFAULT_HAZARD, *, lengths: Any = None) -> None:
    """Inside a NumPyro model, observe changepoint series whose hazard or prior you have sampled.

    It adds their total log evidence as the site `name`. The other arguments are those of `exact`.
    """
    numpyro.factor(name, exact.exact(x, model, hazard, lengths=lengths, second_last=False).log_evidence.sum())
