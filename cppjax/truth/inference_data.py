"""Converts one series' MCMC draws for ArviZ.

The draws hold only each segment's unconstrained vector, so the parameters, the pointwise log likelihoods and the
replicates are computed here. This is the one place that knows how ArviZ 0.x and 1.x differ.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.models import coordinates
from cppjax.models.joined import is_joined
from cppjax.models.series import Series, contexts, values_in
from cppjax.models.table import Table
from cppjax.numerics.scope import scope
from cppjax.numerics.types import ForArviz, Values
from cppjax.runtime import compiling
from cppjax.runtime.unknowns import with_values
from cppjax.truth.diagnostics import IN_FORCE, PROBABILITIES, Draws

if TYPE_CHECKING:
    import xarray

STATISTICS: Final = ("diverging", "energy", "acceptance_rate", "n_steps")


def _at_each_time(
    series: Series, draws: dict[str, Array], unknowns: dict[str, Array], *, predict: bool
) -> dict[str, Array]:
    """For flat draws: the parameters in force, each value's log likelihood, and a replicate of it."""
    x, data = series.x, contexts(series.model, series.x)

    def one(drawn: dict[str, Array], shared: dict[str, Array], row: Any, key: Array) -> dict[str, Array]:
        by_name: dict[str, Array] = {}
        for k, (_, part) in enumerate((with_values(series, shared) if shared else series).model.alternatives()):
            params = coordinates.decode(part, drawn["vector"][: coordinates.dimension(part)])[0]
            at = row[2]._replace(
                age=row[2].age - drawn["start"], first=drawn["start"] == 0, past=row[2].past[: part.lags]
            )
            of_part = {"log_likelihood": coordinates.log_likelihood(part, params, drawn["start"], *row)}
            if predict:
                of_part["replicate"] = part.likelihood(params, at).sample(key).astype(x.dtype)
            for path, leaf in jax.tree.leaves_with_path(params):
                name = "_".join(str(step.key) for step in reversed(path))
                # Alternatives may use one name for parameters of different shapes.
                clashes = f"parameter {name}" in by_name and by_name[f"parameter {name}"].shape != leaf.shape
                of_part |= {f"parameter {name}" + f"_{k}" * clashes: leaf} if leaf.size else {}
            by_name |= {
                name: jnp.where(drawn["alternative"] == k, leaf, by_name.get(name, jnp.nan))
                for name, leaf in of_part.items()
            }
        return by_name

    def along_time(drawn: dict[str, Array], shared: dict[str, Array], key: Array) -> dict[str, Array]:
        return jax.vmap(one, (0, None, 0, 0))(drawn, shared, data, jax.random.split(key, len(x)))

    return jax.vmap(along_time)(draws, unknowns, jax.random.split(jax.random.key(0), len(draws["start"])))


def to_arviz(series: Series, draws: Draws, time: np.ndarray | Sequence[Hashable]) -> ForArviz:
    import xarray

    chains, count, n = draws["start"].shape
    kept = {name: draws[name] for name in IN_FORCE}, draws.get("shared", {})
    flat, work = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), kept), 100.0 * chains * count * n
    at_times: dict[str, np.ndarray] = {}
    with scope():
        try:
            if not is_joined(series.model):  # its lines were integrated out
                at_times = compiling.call(_at_each_time, series, *flat, work=work, width=work, predict=True)
        except (InputError, NotImplementedError):
            at_times = compiling.call(_at_each_time, series, *flat, work=work, width=work, predict=False)
    at_times = {name: array.reshape(chains, count, *array.shape[1:]) for name, array in at_times.items()}

    def group(
        variables: Mapping[str, Values], dim: str = "time", lead: tuple[str, ...] = ("chain", "draw")
    ) -> "xarray.Dataset":
        coords = {"chain": np.arange(chains), "draw": np.arange(count), "index": np.arange(n), "time": time}
        dims = {
            name: (*lead, dim, *(f"{name}_dim_{k}" for k in range(array.ndim - len(lead) - 1)))[: array.ndim]
            for name, array in variables.items()
        }
        used = {each for dimensions in dims.values() for each in dimensions}
        return xarray.Dataset(
            {name: (dims[name], array) for name, array in variables.items()},
            {key: (key, array) for key, array in coords.items() if key in used},
        )

    indicator = ((draws["start"] == np.arange(n)) & (np.arange(n) > 0)).astype(np.int8)
    averaged = {name: draws[name] for name in (*PROBABILITIES, "log_joint")}
    drawn = {"changes": indicator.sum(-1, dtype=np.int64), "indicator": indicator}
    drawn |= {"alternative": draws["alternative"]} if len(series.model.alternatives()) > 1 else {}
    drawn |= {"jump": indicator * draws["alternative"]} if getattr(series.model, "jumps", 0) else {}
    for name in [name for name in at_times if name.startswith("parameter ")]:
        bare = name.removeprefix("parameter ")
        drawn[bare + "_parameter" * (bare in (*averaged, *drawn, "time", "index", "chain", "draw"))] = at_times[name]
    posterior = group(averaged, "index").merge(group(drawn))
    for name, value in draws.get("shared", {}).items():
        title = f"shared_{name}" if name in posterior.variables else name
        posterior[title] = ("chain", "draw", *(f"{title}_dim_{k}" for k in range(value.ndim - 2))), value
    values = values_in(series.model, series.x)
    seen = {"time": np.flatnonzero(~np.isnan(series.x).reshape(n, -1).any(-1))}
    groups = {
        "posterior": posterior,
        "sample_stats": group({name: draws[name] for name in STATISTICS if name in draws} | {"lp": draws["log_joint"]}),
    }
    if not isinstance(series.model, Table):  # its values are mere indices
        groups |= {"log_likelihood": group({"y": at_times["log_likelihood"]}).isel(seen)} if at_times else {}
        groups |= {"observed_data": group({"y": values}, lead=()).isel(seen)}
    if "replicate" in at_times:
        groups["posterior_predictive"] = group({"y": at_times["replicate"]}).isel(seen)
    return from_groups(groups)


def from_groups(groups: dict[str, "xarray.Dataset"]) -> ForArviz:
    import arviz
    import xarray

    is_tree = int(arviz.__version__.split(".")[0]) >= 1
    if not is_tree:
        return arviz.InferenceData(**groups)
    # A tree takes a slash for a path, and `handlers.scope` puts one in the names of sites.
    return xarray.DataTree.from_dict(
        {
            title: group.rename(
                {name: str(name).replace("/", ".") for name in (*group.variables, *group.dims) if "/" in str(name)}
            )
            for title, group in groups.items()
        }
    )
