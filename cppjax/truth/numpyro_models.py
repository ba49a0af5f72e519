"""The changepoint posterior as NumPyro models, built from a model's prior and pointwise likelihood only.

Every index has parameters of its own, which are used if a segment starts there. So the dimension is fixed,
although the number of changes is not.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from cppjax.errors import InputError
from cppjax.hazards import HazardLike, HazardTables, log_chances
from cppjax.models import coordinates
from cppjax.models.base import Model
from cppjax.models.event_prior import EventPrior
from cppjax.models.series import Series, contexts
from cppjax.numerics.loops import Span
from cppjax.numerics.scope import scope
from cppjax.numerics.special import floored
from cppjax.numerics.types import Data
from cppjax.runtime import unknowns
from cppjax.truth import segmentations
from cppjax.truth.joint import series_of
from cppjax.truth.pseudo_prior import Gaussians
from cppjax.truth.segmentations import Candidates

PseudoPrior = tuple[Gaussians, ...] | None


def sample_shared(series: Series) -> tuple[Series, dict[str, Array]]:
    """The series given its unknowns, and their values."""
    shared = unknowns.sample(series) if series.unknowns else {}
    return unknowns.with_values(series, shared) if shared else series, shared


def sample_starts(model: Model, n: int, pseudo_prior: PseudoPrior) -> list[Candidates]:
    """Each alternative with one candidate for every start."""
    options = []
    for index, (log_share, part) in enumerate(model.alternatives()):
        site = dist.Normal().expand([n, coordinates.dimension(part)]).to_event(2)
        z = numpyro.sample(f"z{index}", site if pseudo_prior else site.mask(False))
        vectors, log_pseudo = pseudo_prior[index].place(z) if pseudo_prior else (z, None)
        params, log_prior = jax.vmap(lambda vector, part=part: coordinates.decode(part, vector))(vectors)
        if log_pseudo is None:
            numpyro.factor(f"prior{index}", log_prior.sum())
            log_pseudo = log_prior
        arrays = (vectors, params, log_share + floored(log_prior - log_pseudo))
        options.append(Candidates(part, *jax.tree.map(lambda leaf: leaf[None], arrays)))
    return options


@scope(False)
def marginal_model(x: Data, model: Model, hazard: HazardLike, pseudo_prior: PseudoPrior = None) -> None:
    """The model for NUTS: the segmentation is summed out, given all the parameters.

    The deterministic sites "last", "second_last" and "change" are conditional probabilities, whose means over
    draws are P(i+), P(i++) and P(i). x is one series. Without `fit_pseudo_prior`, expect slow mixing.

    Examples:
        >>> from numpyro import handlers
        >>> model = handlers.seed(cppjax.truth.marginal_model, 0)
        >>> handlers.trace(model).get_trace([0.0, 0.0, 9.0], cppjax.models.NormalMean(), 0.1)["last"]["value"].shape
        (3,)
    """
    marginal(series_of(x, model, hazard), pseudo_prior)


def marginal(series: Series, pseudo_prior: PseudoPrior) -> None:
    x, model, hazard = sample_shared(series)[0][:3]
    n, span = len(x), Span(len(x))
    log_total, links = segmentations.sum_out(sample_starts(model, n, pseudo_prior), contexts(model, x), hazard, n, span)
    numpyro.factor("series", log_total)
    for name, value in segmentations.probabilities(lax.stop_gradient(links), n, span).items():
        numpyro.deterministic(name, value)
    numpyro.deterministic("log_joint", log_total)


@scope(False)
def indicator_model(x: Data, model: Model, hazard: HazardLike, pseudo_prior: PseudoPrior = None) -> None:
    """The model for a Gibbs kernel such as `DiscreteHMCGibbs`: a Bernoulli "indicator" at every index.

    The deterministic sites "last", "second_last" and "change" are then zeros and ones. The arguments are those
    of `marginal_model`.

    Examples:
        >>> from numpyro import handlers
        >>> model = handlers.seed(cppjax.truth.indicator_model, 0)
        >>> handlers.trace(model).get_trace([0.0, 0.0, 9.0], cppjax.models.NormalMean(), 0.1)["last"]["value"].shape
        (3,)
    """
    with_indicators(series_of(x, model, hazard), pseudo_prior)


def with_indicators(series: Series, pseudo_prior: PseudoPrior) -> None:
    x, model, hazard = sample_shared(series)[0][:3]
    n, data, index = len(x), contexts(model, x), jnp.arange(len(x))
    options, varies = sample_starts(model, n, pseudo_prior), isinstance(hazard, HazardTables)
    change = (numpyro.sample("indicator", dist.Bernoulli(0.5 if varies else hazard).expand([n])) > 0) & (index > 0)
    start = lax.cummax(jnp.where(change, index, 0))
    if varies:
        # An impossible state pays a steep but finite price, so that a chain which starts in one can leave it.
        log_steps = jnp.where(change[1:], *log_chances(hazard, index[1:], index[1:] - start[:-1]))
        numpyro.factor("changes", jnp.maximum(log_steps, -1e4).sum())
    terms = []
    for part, _, params, log_entry in options:
        segment_params = jax.tree.map(lambda leaf: leaf[0, start], params)
        fit = jax.vmap(lambda *row, part=part: coordinates.log_likelihood(part, *row))(segment_params, start, *data)
        terms.append(jax.ops.segment_sum(fit, start, n) + log_entry[0])
    log_joint = jnp.where(start == index, jax.nn.logsumexp(jnp.stack(terms), 0), 0).sum()
    numpyro.factor("series", log_joint)
    numpyro.deterministic("last", (index == start[-1]) * 1.0)
    numpyro.deterministic("second_last", (index == start[jnp.maximum(start[-1] - 1, 0)]) * 1.0)
    numpyro.deterministic("change", change * 1.0)
    numpyro.deterministic("log_joint", log_joint)


@scope(False)
def panel_model(x: np.ndarray | Array, model: Model, hazard: float | None = None) -> None:
    """The model that `cppjax.panel` samples, for a Gibbs kernel such as `DiscreteHMCGibbs`. It suits only tiny panels.

    `x` is `(series, n)`. The sites "event" and "change" are zeros and ones, for every index but the first. Each index
    of each series has parameters of its own, which are used if a segment starts there.

    Examples:
        >>> from numpyro import handlers
        >>> model, x = handlers.seed(cppjax.truth.panel_model, 0), cppjax.datasets.steps([0], 3, batch=(2,))
        >>> handlers.trace(model).get_trace(x, cppjax.models.NormalMean())["event"]["value"].shape
        (2,)
    """
    (count, n), first = np.shape(x)[:2], series_of(x[0], model, 0.5)
    if first.unknowns or len(first.model.alternatives()) > 1:
        raise InputError("panel_model takes a model with no unknowns, and no mixture. Give it fixed parameters.")
    x, model, prior = jnp.asarray(x) * 1.0, first.model, EventPrior.of(count, n, hazard)
    level = numpyro.sample("level", dist.Categorical(logits=jnp.zeros(len(prior.backgrounds)))) if hazard is None else 0
    rate = numpyro.sample("rate", dist.Beta(prior.expected, float(prior.places)))
    event = numpyro.sample("event", dist.Bernoulli(rate).expand([n - 1]))
    rank = numpyro.sample("rank", dist.Categorical(logits=jnp.zeros(len(prior.shares))).expand([n - 1]))
    # Only an event's share is bound by the background, so that the others never hold it still.
    bound = jnp.maximum(jnp.asarray(prior.log_shares)[level, rank], -1e4) + np.log(len(prior.shares))
    numpyro.factor("shares", (event * bound).sum())
    stays = (1 - jnp.asarray(prior.backgrounds)[level]) * (1 - event * jnp.asarray(prior.shares)[rank])
    change = numpyro.sample("change", dist.Bernoulli(1 - stays).expand([count, n - 1]))
    z = numpyro.sample("z", dist.Normal().expand([count, n, coordinates.dimension(model)]).to_event(3).mask(False))

    def log_density(values: Array, vectors: Array, changes: Array) -> Array:
        params, log_prior = jax.vmap(lambda vector: coordinates.decode(model, vector))(vectors)
        start = lax.cummax(jnp.append(0, changes * jnp.arange(1, n)))
        in_force = jax.tree.map(lambda leaf: leaf[start], params)
        fit = jax.vmap(lambda *row: coordinates.log_likelihood(model, *row))(in_force, start, *contexts(model, values))
        return floored(log_prior.sum() + fit.sum())

    numpyro.factor("series", jax.vmap(log_density)(x, z, change).sum())
