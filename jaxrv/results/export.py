"""A result as ArviZ data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrv.model.priors import Prior, Settled
from jaxrv.model.variables import DIMENSIONS, UNITS
from jaxrv.orbits.conventions import wrap
from jaxrv.posterior import predict
from jaxrv.posterior.prior import prior_sample
from jaxrv.posterior.variables import to_variables
from jaxrv.results import storage
from jaxrv.results.fitted import Fitted
from jaxrv.results.storage import Group

_PRIOR_DRAWS = 4000
_CELLS_AT_A_TIME = 500_000


def as_arviz(groups: Mapping[str, Mapping[str, Any]]) -> Any:
    """Give these groups in the container that the installed ArviZ takes."""
    import arviz
    import xarray

    datasets: dict[str, Any] = {title: xarray.Dataset(variables) for title, variables in groups.items()}
    old = arviz.__version__.startswith("0.")
    return arviz.InferenceData(**datasets) if old else xarray.DataTree.from_dict(datasets)


def to_arviz(fitted: Fitted, log_likelihood: bool, predictive: bool) -> Any:
    groups = storage.groups(fitted.record)
    if (log_likelihood or predictive) and len(fitted.record.data):
        groups |= _by_visit(fitted, groups, log_likelihood, predictive)
    if predictive:
        groups |= {"prior": _prior(fitted, groups["posterior"]), "log_prior": _log_prior(fitted, groups["posterior"])}
    found = as_arviz(groups)
    found["posterior"].attrs.update(storage.attributes(fitted.record))
    for name in UNITS.keys() & groups["posterior"].keys():
        found["posterior"][name].attrs["units"] = UNITS[name]
    return found


def _by_visit(fitted: Fitted, groups: dict[str, Group], log_likelihood: bool, predictive: bool) -> dict[str, Group]:
    """Over the rows, if those are what the likelihood saw, and otherwise over its visits."""
    problem, draws, random = fitted.problem, fitted.draws(), np.random.default_rng(fitted.settings.seed)
    parts = np.array_split(np.arange(len(draws.period)), 1 + len(draws.period) * len(problem.rv) // _CELLS_AT_A_TIME)
    pieces = [predict.pointwise(problem, draws.take(part), random) for part in parts]
    density, replicas = (
        np.vstack(each).reshape(*fitted.record.sample_stats["lp"].shape, -1) for each in zip(*pieces, strict=True)
    )
    as_rows = len(problem.rv) == len(problem.data)
    name, dimension, order = ("rv", "row", problem.visits.of_row) if as_rows else ("visit_rv", "visit", slice(None))
    labels: Group = {dimension: ((dimension,), np.arange(len(problem.rv)))}
    index = labels | {each: groups["posterior"][each] for each in ("chain", "draw")}
    wanted = {"log_likelihood": density} if log_likelihood else {}
    wanted |= {"posterior_predictive": replicas} if predictive else {}
    found = {title: index | {name: (("chain", "draw", dimension), x[..., order])} for title, x in wanted.items()}
    return found | {"observed_data": groups["observed_data"] | labels | {name: ((dimension,), problem.rv[order])}}


def _labels(posterior: Group) -> Group:
    return {name: posterior[name] for name in set(DIMENSIONS.values()) & posterior.keys()}


def _prior(fitted: Fitted, posterior: Group) -> Group:
    """Each planet is drawn from its own prior, with no order of periods imposed."""
    problem, slots = fitted.problem, fitted.record.slots
    draws = prior_sample(problem, len(slots), _PRIOR_DRAWS, np.random.default_rng(fitted.settings.seed))
    named = to_variables(problem, draws, draws, np.array(slots, int))
    index: Group = {"chain": (("chain",), np.arange(1)), "draw": (("draw",), np.arange(_PRIOR_DRAWS))}
    return (
        index
        | _labels(posterior)
        | {name: (posterior[name][0], x[None]) for name, x in named.items() if name in posterior}
    )


def _log_prior(fitted: Fitted, posterior: Group) -> Group:
    """Of each variable that has a prior, at the posterior's draws. A fixed entry counts zero."""
    problem, priors = fitted.problem, dict[str, list]()
    for orbit in map(problem.orbit, fitted.record.slots):
        for name in ("period", "k", "e", "omega", "t_periastron", "t_conjunction"):
            priors.setdefault(name, []).append(orbit.timing if name == orbit.timed else getattr(orbit, name, None))
    for entry in problem.entries:
        priors.setdefault(entry.variable.name, []).append(entry.prior)
    for name in (variable.name for variable, _ in problem.blind.extras if fitted.record.slots):
        priors[name] = [priors[name][slot] for slot in fitted.record.slots]

    def density(name: str, prior: Settled | None, values: np.ndarray) -> np.ndarray:
        if not isinstance(prior, Prior):
            return np.zeros(values.shape)
        middle, width = (prior.low + prior.high) / 2, prior.high - prior.low
        if name in ("node", "trend_angle") and width in (180, 360):
            return prior.log_density(prior.low + (values - prior.low) % width)
        return prior.log_density(wrap(values, middle) if name == "omega" else values)

    found = _labels(posterior) | {each: posterior[each] for each in ("chain", "draw")}
    for name, own in priors.items():
        dimensions, values = posterior.get(name, ((), np.empty(0)))
        if any(isinstance(prior, Prior) for prior in own):
            columns = zip(own, np.moveaxis(np.atleast_3d(values), -1, 0), strict=True)
            found[name] = dimensions, np.stack([density(name, *each) for each in columns], -1).reshape(values.shape)
    return found
