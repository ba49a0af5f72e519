"""The paper's decision function g_k."""

import jax.numpy as jnp
from jax import Array

from cppjax.alarms.classical import SIDES, Statistic
from cppjax.engine import evidence as integration
from cppjax.engine import jobs, plans, unknowns
from cppjax.engine.arrays import one_of
from cppjax.engine.averaging import jobs as averaged
from cppjax.engine.averaging.integral import integrate
from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike, family_of, prepare
from cppjax.engine.driver import Along, run
from cppjax.engine.fields import only
from cppjax.engine.meshes import anywhere
from cppjax.engine.sizes import padded_length
from cppjax.errors import InputError
from cppjax.hazards import HazardLike
from cppjax.models.base import Stats
from cppjax.models.lazy import laws
from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.kinds import Data, Key, Values
from cppjax.numerics.loops import Span
from cppjax.recursions.filter import State, over_slots
from cppjax.recursions.forward import replay
from cppjax.tables.labels import taken_apart


def _one_sided(series: Series, span: Span, history: Array | None, *, side: str) -> Statistic:
    def moved(state: State, t: Array) -> Array:
        def below(stats: Stats, _: object) -> Array:
            return laws.cdf(series.model.posterior(stats)["mean"], series.model.first_mean)

        lower = over_slots(below, state, jnp.zeros(0))
        return (jnp.exp(state.log_weight) * (lower if side == "down" else 1 - lower))[1:].sum()

    done = replay(series, span, history, None, observe=moved)
    return {"along": within(series, done.observed), "valid": is_sound(done.scores.sum())}


@anywhere
def cpp(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    side: str = "both",
    method: str = "exact",
    sweeps: int | None = None,
    evidence: str = "marginal",
    key: Key | None = None,
    lengths: Data | None = None,
) -> Values:
    """The probability that a change has happened; for one side, that the mean now lies that side of `first_mean`.

    The paper's own algorithm is `method="jacobi", evidence="draw"`, with `NormalMean(first_mean=...)`.
    The other arguments are those of `cppjax.jacobi`.

    Returns:
        `(..., n)` That probability, after each value.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> cppjax.alarms.cpp(x, cppjax.models.NormalMean(scale=9))[[9, 10]].round().tolist()
        [0.0, 1.0]
    """
    batch = prepare(*taken_apart(x, model, hazard, lengths)[1], others=key, takes_unknowns=True)
    if averaged.has_priors(batch):
        unknowns.require_none(family_of(model), hazard)
    plain, batch = batch, integration.ready(batch.having(unknowns=None)).evidence
    sided = one_of("side", side, SIDES) != "both"
    if sided and getattr(batch.series.model, "first_mean", None) is None:
        raise InputError(f'side="{side}" needs a known level to compare with. Use NormalMean(first_mean=...).')
    if one_of("method", method, ("exact", "jacobi")) == "jacobi":
        options = jobs.JacobiOptions(
            sweeps, evidence=None if evidence == "marginal" else evidence, key=key, history=sided
        )
        outputs = averaged.run_jacobi(plain if plain.series.unknowns else batch, options)
    elif sweeps is not None or evidence != "marginal":
        raise InputError('sweeps= and evidence= go with method="jacobi".')
    else:
        plans.slots_needed(batch, None)
        if plain.series.unknowns:
            outputs = (
                only(integrate(plain, None, every_time=True).along, "changed")
                if plain.on_host
                else averaged.run_in_trace(plain, False, False)
            )
        else:
            outputs = {} if sided else jobs.run_exact(batch)
    if not sided:
        return batch.unflatten(outputs["changed"])
    cost = plans.forward("cpp", batch, None, held=2 * bool(outputs) * padded_length(batch.n) ** 2)
    return batch.unflatten(
        run(_one_sided, batch, cost, {"along": 1}, Along(outputs.get("history"), 2), side=side)["along"]
    )
