"""`fit`, which chooses the hazard and the prior by maximising the evidence (empirical Bayes).

BFGS runs on the gradient of the exact recursion, for each series or for a pooled batch. It works on steps from the
starting values, which are squashed so that a fit cannot run off to a boundary.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.errors import InputError
from cppjax.hazards import (
    HazardLike,
    HazardTables,
    Lengths,
    Prepared,
    UnknownRate,
    read_prior,
    with_rate_scaled,
    with_value,
)
from cppjax.inference.exact import exact
from cppjax.inference.results import labelled
from cppjax.integration.evidence import MAX_TABLE
from cppjax.integration.proposals import proposed, with_draws
from cppjax.integration.segments import log_evidences
from cppjax.integration.tabulation import on_table
from cppjax.integration.unknowns import averaged, in_trace
from cppjax.integration.unknowns.integral import integrate
from cppjax.models import Model
from cppjax.models.base import Spec, is_traced, list_parameters, map_parameters, unchecked
from cppjax.models.numerical import Numerical, is_numerical
from cppjax.models.series import Series
from cppjax.models.tracing.fingerprints import without_fingerprints
from cppjax.models.user_models import FromNumPyro, suited
from cppjax.numerics.loops import Heartbeat, Span
from cppjax.numerics.scope import scope
from cppjax.numerics.summaries import centre_and_spread
from cppjax.numerics.types import Data, Values
from cppjax.recursions import exact as recursion
from cppjax.runtime import compiling, plans, resources, unknowns
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import run
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike, family_of
from cppjax.runtime.progress import progress_bar

# The evidence often keeps rising toward a hazard of 0 or an infinitely sharp prior. A fit goes at most this
# far from its start: in logs for a positive parameter, and in the data's standard deviations for a location.
REACH = 10.0
MAX_STEPS = 300
USUAL_STEPS = 30
NUMERICAL_ROUNDS = 3  # draws suit the parameters that they were made for, so they are made again as those move


class Fit(NamedTuple):
    """The fitted `model` and `hazard`, each series' `log_evidence` under them, and whether BFGS `converged`."""

    model: Model
    hazard: HazardLike
    log_evidence: Values
    converged: Values


Steps = tuple[Array, list[Array], dict[str, Array]]  # of the hazard, a family's parameters, and a user's own numbers


def _shared(model: Model, names: Sequence[str] | None = None) -> dict[str, tuple[Array, bool]]:
    """The numbers in a user's own model that can be learnt, and whether each must stay positive."""
    learnable = model.learnable() if isinstance(model, FromNumPyro) else {}
    return {name: number for name, number in learnable.items() if names is None or name in names}


def _moved(series: Series, steps: Steps, names: tuple[str, ...], unit: Array) -> tuple[Series, Array]:
    """The series with its hazard and parameters moved by unconstrained steps; and the factor on the hazard's rate."""
    hazard_step, model_steps, shared_steps = jax.tree.map(lambda step: REACH * jnp.tanh(step / REACH), steps)
    remaining, hazard = iter(model_steps), series.hazard

    def move(name: str, leaf: Array, spec: Spec) -> Array:
        if name not in names or spec.event_ndim is None:
            return leaf
        step = next(remaining)
        return leaf * jnp.exp(step) if spec.positive else leaf + unit * step

    model = map_parameters(move, series.model)
    if shared := _shared(model, names):
        # Nothing says which of a function's keywords must be positive. One that must has no evidence below 0.
        model = model.with_learnt(
            {
                name: value * jnp.exp(shared_steps[name])
                if positive
                else value + jnp.where(value == 0, unit, jnp.maximum(abs(value), unit / 2)) * shared_steps[name]
                for name, (value, positive) in shared.items()
            }
        )
    if "hazard" in names and isinstance(hazard, HazardTables):
        hazard = with_rate_scaled(hazard, jnp.exp(hazard_step))
    elif "hazard" in names:
        hazard = jax.nn.sigmoid(jax.scipy.special.logit(hazard) + hazard_step)
    return series._replace(model=model, hazard=hazard), jnp.exp(hazard_step)


def _log_evidence(series: Series) -> Values:
    span = Span(len(series.x))
    if series.unknowns:
        return in_trace.kernel(series, span, second_last=False, history=False)["log_evidence"]
    if is_numerical(series.model):
        series = on_table(series, log_evidences(series.model, series.x, span))
    return recursion.kernel(series, span, slots=None, second_last=False, history=False)["log_evidence"]


def _maximise(
    objective: Callable[[Steps], Values], series: Series, names: tuple[str, ...], heartbeat: Heartbeat | None
) -> tuple[Steps, Array]:
    import optimistix

    parameters = [
        jnp.zeros_like(leaf)
        for name, leaf, spec in list_parameters(series.model)
        if name in names and spec.event_ndim is not None
    ]
    shared = {name: jnp.zeros_like(value) for name, (value, _) in _shared(series.model, names).items()}
    # An estimated evidence is not worth maximising to many digits.
    tolerance = max(float(jnp.finfo(series.x.dtype).eps) ** 0.35, 1e-3 * is_numerical(series.model))

    def norm(change: Any) -> Array:
        """Measure a step. The solver does so twice a step, and stops at 0, which is how an abandoned fit ends."""
        return optimistix.rms_norm(change) * (heartbeat.beat(len(series.x) / 2) if heartbeat else 1)

    solver = optimistix.BFGS(rtol=tolerance, atol=tolerance, norm=norm)
    start = (jnp.zeros((), series.x.dtype), parameters, shared)

    def loss(steps: Steps, _: object) -> Values:
        # A slight pull toward the start gives a flat or ever-rising evidence a maximum to converge on.
        return sum((step**2).sum() for step in jax.tree.leaves(steps)) * 1e-4 - objective(steps)

    solution = optimistix.minimise(loss, solver, start, max_steps=MAX_STEPS, throw=False)
    return solution.value, solution.result == optimistix.RESULTS.successful


def _unit(x: Array) -> Array:
    return centre_and_spread(x.reshape(len(x), -1)[:, 0])[1]


class _Fitted(TypedDict):
    model: Model
    hazard: Prepared
    factor: Values
    converged: Values


def _fit_one(series: Series, span: Span, *, names: tuple[str, ...]) -> _Fitted:
    unit = _unit(series.x)
    steps, converged = _maximise(
        lambda steps: _log_evidence(_moved(series, steps, names, unit)[0]), series, names, span.heartbeat
    )
    best, factor = _moved(series, steps, names, unit)
    return {
        "model": best.model,
        "hazard": best.hazard,
        "factor": factor,
        "converged": converged,
    }


def _fit_pooled(series: Series, heartbeat: Heartbeat | None = None, *, names: tuple[str, ...]) -> _Fitted:
    def common(name: str, leaf: Array, spec: Spec) -> Array:
        if name not in names or isinstance(leaf, HazardTables):
            return leaf
        return jnp.broadcast_to(jnp.exp(jnp.log(leaf).mean(0)) if spec.positive else leaf.mean(0), leaf.shape)

    series = series._replace(model=map_parameters(common, series.model), hazard=common("hazard", series.hazard, Spec()))
    unit = _unit(series.x.reshape(-1, *series.x.shape[2:]))

    def mean_evidence(steps: Steps) -> Array:
        # Recomputing each series in the backward pass keeps memory to that of a few.
        one = jax.checkpoint(lambda one_series: _log_evidence(_moved(one_series, steps, names, unit)[0]))
        at_once = 1 if series.x.shape[1] > 300 or is_numerical(series.model) else 8
        return lax.map(one, series, batch_size=at_once).mean()

    steps, converged = _maximise(mean_evidence, jax.tree.map(lambda leaf: leaf[0], series), names, heartbeat)
    best, factor = jax.vmap(lambda one_series: _moved(one_series, steps, names, unit))(series)
    return {"model": best.model, "hazard": best.hazard, "factor": factor, "converged": converged}


def _names(batch: Batch, hazard: HazardLike, learn: str | Sequence[str] | None, pooled: bool) -> tuple[str, ...]:
    model = batch.series.model
    declared = [name for name, _, spec in list_parameters(model) if spec.event_ndim is not None and spec.learn]
    shared = list(_shared(model)) if pooled or batch.size == 1 else []
    known = tuple(dict.fromkeys([*["hazard"] * (not isinstance(hazard, Lengths)), *declared, *shared]))
    # An array among the keywords is more likely data than a parameter.
    arrays = [name for name, (value, _) in _shared(model).items() if np.ndim(value) > 1]
    default = [name for name in known if name not in arrays]
    names = tuple(default if learn is None else [learn] if isinstance(learn, str) else learn)
    if not names or set(names) - set(known):
        hint = " What a whole batch shares needs pooled=True." * bool(set(names) & set(_shared(model)) and not shared)
        raise InputError(f"learn must name some of: {', '.join(known) or 'nothing'}; not {learn!r}.{hint}")
    return names


def _fit_once(
    batch: Batch, model: ModelLike, hazard: HazardLike, names: tuple[str, ...], pooled: bool
) -> tuple[Any, Any, Any]:
    plans.slots_needed(batch, None)
    if is_numerical(batch.series.model) and batch.n > MAX_TABLE:
        raise InputError(f"A numerical model is fitted on at most {MAX_TABLE:,} values a series. Use a stretch of it.")
    plain, batch = batch.series.model, with_draws(proposed(batch))
    plan = averaged.plan_in_trace(batch) if batch.series.unknowns else plans.exact(batch)
    held = 8 * plan.step * (4 if is_numerical(plain) else batch.n) + 40 * batch.n**2
    plan = plan._replace(
        name="fit",
        step=100 * plan.step,
        cached=plan.step,
        held=held,
        alternative="Fit on shorter stretches.",
        stages=1,
        slowness=8,
        loops=USUAL_STEPS,
    )
    if pooled:
        resources.refuse_above(8 * plan.held, resources.host_budget(), "This fit", plan.alternative)
        with scope():
            work, width = plan.step * batch.n * batch.size, plan.width * batch.size
            outputs = compiling.call(
                _fit_pooled, batch.series, work=work, width=width, values=USUAL_STEPS * batch.n, names=names
            )
    else:
        outputs = run(_fit_one, batch, plan, {}, names=names)

    def shaped(name: str, leaf: Values, spec: Spec) -> Values:
        return leaf[0] if spec.event_ndim is None or (pooled and name in names) else batch.unflatten(leaf)

    best = _restored(family_of(model), map_parameters(shaped, without_fingerprints(outputs["model"])))
    if isinstance(batch.series.hazard, HazardTables):
        hazard = (
            with_rate_scaled(hazard, np.asarray(shaped("hazard", outputs["factor"], Spec())))
            if "hazard" in names
            else hazard
        )
    else:
        hazard = shaped("hazard", outputs["hazard"], Spec())
    return best, hazard, outputs["converged"][()] if pooled else batch.unflatten(outputs["converged"])


def _restored(given: Any, fitted: Any) -> Model:
    """The fitted model without what inference put into it."""
    if fitted._tied:
        return unchecked(type(fitted), vars(fitted) | {fitted._tied: None})
    if isinstance(fitted, FromNumPyro):
        return given.with_learnt({name: value for name, (value, _) in fitted.learnable().items()})
    if isinstance(fitted, Numerical):
        return fitted.having(proposals=None)
    if is_numerical(fitted) and hasattr(fitted, "_with"):
        return fitted._with([_restored(*pair) for pair in zip(given.models, fitted.models, strict=True)])
    return fitted


def _at_posterior_means(batch: Batch, model: ModelLike, hazard: HazardLike) -> tuple[ModelLike, HazardLike]:
    """The model and the hazard, with a number in place of each distribution."""
    shared = batch.unflatten(integrate(batch, plans.slots_needed(batch, None)).fields["shared"])
    family, hazard, values = suited(family_of(model), batch.series.x.shape), read_prior(hazard), {}
    listed = unknowns.given_in(family, hazard)
    for given in listed:
        value = np.asarray(shared[given.name].quantile(0.5) if given.prior.law.is_discrete else shared[given.name].mean)
        # A keyword of the user's function has one value for the whole batch.
        values[given.name] = value if given.event_ndim is not None else np.median(value, range(len(batch.shape)))
    if isinstance(hazard, UnknownRate):
        hazard = with_value(hazard.known, values[unknowns.HAZARD], hazard.unit)
    return unknowns.with_numbers(family, listed, values), hazard


@scope(False)
def fit(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    learn: str | Sequence[str] | None = None,
    pooled: bool = False,
    lengths: Data | None = None,
) -> Fit:
    """Maximise the evidence over the hazard and the prior's parameters, starting from those given.

    A distribution is replaced by its posterior mean, so the result holds only numbers. Arguments not listed are those
    of `exact`.

    Args:
        learn: The names to fit, among "hazard" and the model's parameters; by default all but known constants.
            A model of your own offers its float keywords, and `Custom` its priors' arguments, as "loc.scale".
            With a prior from `hazards`, "hazard" is a factor on its rate of changes.
        pooled: Fit one value of each for the whole batch, instead of one for each series.

    Returns:
        A `Fit`, with the model and the hazard to pass on.

    Raises:
        InputError: If a name cannot be learnt, or the call is under `jit`.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9, 0, 9], 5, sigma=0.5)  # 3 changes in 19 places
        >>> fitted = cppjax.fit(x, cppjax.models.NormalMean(0.5, scale=9), learn="hazard")
        >>> round(float(fitted.hazard), 1)
        0.2
    """
    batch, _ = labelled(x, model, hazard, lengths)
    if is_traced(batch):
        raise InputError("fit cannot run under jit. Differentiate cppjax.exact(...).log_evidence instead.")
    if averaged.has_priors(batch):
        model, hazard = _at_posterior_means(batch, model, hazard)
        batch, _ = labelled(x, model, hazard, lengths)
    names = _names(batch, hazard, learn, pooled)
    rounds = NUMERICAL_ROUNDS if is_numerical(batch.series.model) and names != ("hazard",) else 1
    with progress_bar("Fitting", 1 / rounds) as report:
        for done in range(rounds):
            batch = labelled(x, model, hazard, lengths)[0] if done else batch
            model, hazard, converged = _fit_once(batch, model, hazard, names, pooled)
            report((done + 1) / rounds)
    log_evidence = exact(x, model, hazard, lengths=lengths, second_last=False).log_evidence
    assert isinstance(model, Model) and log_evidence is not None
    return Fit(model, hazard, log_evidence, converged)
