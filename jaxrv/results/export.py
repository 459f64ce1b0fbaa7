"""A result as ArviZ data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.variables import DIMENSIONS, UNITS
from jaxrv.orbits.conventions import wrap
from jaxrv.posterior import predict
from jaxrv.posterior.prior import prior_sample
from jaxrv.posterior.variables import to_variables
from jaxrv.results import storage
from jaxrv.results.fitted import Fitted
from jaxrv.results.storage import Group

_PRIOR_DRAWS, _REPLICAS = 4000, 200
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
    chains, draws = fitted.record.sample_stats["lp"].shape
    few = np.arange(0, draws, max(chains * draws // _REPLICAS, 1))
    # Under correlated noise each draw costs a factorisation, so only a few have replicas unless all are asked for.
    found_by_visit = _by_visit(fitted, groups, np.arange(draws) if log_likelihood or predictive else few)
    groups |= {title: group for title, group in found_by_visit.items() if log_likelihood or title != "log_likelihood"}
    if predictive:
        groups |= {"prior": _prior(fitted, groups["posterior"]), "log_prior": _log_prior(fitted, groups["posterior"])}
    found = as_arviz(groups)
    found["posterior"].attrs.update(storage.attributes(fitted.record))
    for name in UNITS.keys() & groups["posterior"].keys():
        found["posterior"][name].attrs["units"] = UNITS[name]
    return found


def _by_visit(fitted: Fitted, groups: dict[str, Group], kept: np.ndarray) -> dict[str, Group]:
    """Give the log-likelihood and replicas of everything that was observed, for these draws of each chain.

    The first is over the rows, if those are what the likelihood saw, and otherwise over its visits.
    """
    problem, (chains, length) = fitted.problem, fitted.record.sample_stats["lp"].shape
    draws = fitted.draws((length * np.arange(chains)[:, None] + kept).ravel())
    random = np.random.default_rng(fitted.settings.seed)
    parts = np.array_split(np.arange(len(draws.period)), 1 + len(draws.period) * len(problem.data) // _CELLS_AT_A_TIME)
    pieces = [_replicas(fitted, draws.take(part), random) for part in parts]
    found = {name: np.vstack([each[name] for each in pieces]).reshape(chains, len(kept), -1) for name in pieces[0]}
    observed, index = groups["observed_data"], {"chain": groups["posterior"]["chain"], "draw": (("draw",), kept)}
    name, order = ("rv", problem.visits.of_row) if len(problem.rv) == len(problem.data) else ("visit_rv", slice(None))
    if name == "visit_rv":
        observed = observed | {"visit": (("visit",), np.arange(len(problem.rv))), name: (("visit",), problem.rv)}

    def group(values: dict[str, np.ndarray]) -> Group:
        labels = {each: observed[each] for name in values for each in observed[name][0] if each in observed}
        return index | labels | {name: (("chain", "draw", *observed[name][0]), x) for name, x in values.items()}

    density = {"log_likelihood": group({name: found.pop("density")[..., order]})} if len(problem.rv) else {}
    replicas = {name: values for name, values in found.items() if name in observed}
    return density | {"observed_data": observed} | ({"posterior_predictive": group(replicas)} if replicas else {})


def _replicas(fitted: Fitted, draws: Parameters, random: np.random.Generator) -> dict[str, np.ndarray]:
    """A row shares its visit's replica, and differs from that by its own error. One that was set aside has no visit."""
    problem, data, found = fitted.problem, fitted.record.data, dict[str, np.ndarray]()
    if len(data):
        found["density"], found["visit_rv"] = predict.pointwise(problem, draws, random)
        rows = problem.rows_at(data.time - problem.epoch, data.instrument_index, indicators=data.indicators)
        error, jitter = data.error * problem.error_scale[rows.instrument], draws.noise["jitter"]
        kept, visit = problem.kept, problem.visits.of_row
        own, jitters = random.normal(size=(2, len(draws.period), len(data)))
        own *= error
        found["rv"] = predict.mean(problem, draws, rows) + own + jitter[:, rows.instrument] * jitters
        weight, means = error[kept] ** -2, np.zeros_like(found["visit_rv"])
        np.add.at(means.T, visit, (own[:, kept] * weight / np.bincount(visit, weight)[visit]).T)
        found["rv"][:, kept] = own[:, kept] + (found["visit_rv"] - means)[:, visit]
    if fitted.sky and fitted.sky.epochs and data.astrometry and data.astrometry.epochs:
        misfit = fitted.sky.misfits(draws)["epochs"]
        noise = np.sqrt(misfit.variance) * random.normal(size=misfit.residual.shape)
        found["along_scan"] = data.astrometry.epochs.along - misfit.left_over + noise
    return found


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
