"""What `fit` returns."""

import copy
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from jaxrv import runtime
from jaxrv.data.observations import RVData
from jaxrv.fitting import pipeline, production
from jaxrv.fitting.levels import ENSEMBLES, Context
from jaxrv.fitting.production import Chains
from jaxrv.fitting.settings import Settings
from jaxrv.model import predict
from jaxrv.model.parameters import Parameters
from jaxrv.model.posterior import Draw
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.model.variables import DIMENSIONS, UNITS, from_variables
from jaxrv.results import storage, tables
from jaxrv.results.assembly import assemble
from jaxrv.results.record import Record


class Result:
    """A fit. Get one from `jaxrv.fit` or `jaxrv.load`."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def data(self) -> RVData:
        return self._record.data

    @property
    def model(self) -> Model:
        return self._record.model

    @property
    def posterior(self) -> dict[str, np.ndarray]:
        """The draws of each variable, from all wells, as (chain, draw, ...)."""
        return dict(self._record.posterior)

    @property
    def best(self) -> dict[str, np.ndarray]:
        """Each variable at the maximum of the posterior, in the main well."""
        return dict(self._record.best)

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return copy.deepcopy(self._record.summary)

    def table(self, style: str = "text") -> str:
        """The orbits, as "text", "csv", "latex" or "html"."""
        return tables.render(self._record.summary, style)

    def predict(self, time: Any, draws: int = 1000) -> np.ndarray:
        """The star's velocity from its planets and trend, in m/s, as (draw, time). No offset or noise is added."""
        times = np.atleast_1d(np.asarray(getattr(time, "jd", time), float))
        return predict.star_velocity(self._problem, self._some(draws), times - self._problem.epoch)

    def sample_more(self, ess: int) -> "Result":
        """A new result, with these draws and enough further ones to reach this effective sample size."""
        record = self._record
        settings = dataclasses.replace(self._settings, ess=ess)
        shape = record.sample_stats["lp"].shape
        draws = self._draws()
        log_prior = record.sample_stats["log_prior"].T
        by_draw = Parameters(*(field.reshape(*shape, field.shape[-1]).swapaxes(0, 1) for field in draws))
        blob = Draw(by_draw, record.sample_stats["lp"].T - log_prior, log_prior)
        chains = Chains(blob, record.sample_stats["accepted"].T > 0, record.settings["thin"], 0)
        # A stream of its own, or the new draws would repeat the old.
        stream = int(np.random.default_rng([settings.seed, shape[1]]).integers(2**62))
        with runtime.numerics():
            context = Context.of(self._problem, dataclasses.replace(settings, seed=stream, walkers=shape[0]))
            some = draws.take(np.linspace(0, len(draws.period) - 1, 3000 * ENSEMBLES).astype(int))
            runners, thin = production.warm_up(context, some, self._best)
            found = production.sample_until_converged(
                context, runners, thin, chains._replace(thin=thin), lambda *_: None
            )
            return Result(
                assemble(context._replace(settings=settings), pipeline.finish(context, *found), earlier=record)
            )

    def to_arviz(self, log_likelihood: bool = False) -> Any:
        """An `xarray.DataTree` with ArviZ 1, and an `InferenceData` with ArviZ 0.

        `log_likelihood` adds each visit's log-likelihood for each draw, which `az.loo` needs.
        """
        import arviz
        import xarray

        groups = storage.groups(self._record)
        if log_likelihood:
            groups |= self._pointwise(groups)
        datasets: dict[str, Any] = {title: xarray.Dataset(variables) for title, variables in groups.items()}
        datasets["posterior"].attrs.update(storage.attributes(self._record))
        for name in UNITS.keys() & datasets["posterior"].keys():
            datasets["posterior"][name].attrs["units"] = UNITS[name]
        return (
            arviz.InferenceData(**datasets)
            if arviz.__version__.startswith("0.")
            else xarray.DataTree.from_dict(datasets)
        )

    def _pointwise(self, groups: dict[str, storage.Group]) -> dict[str, storage.Group]:
        problem, draws = self._problem, self._draws()
        parts = np.array_split(np.arange(len(draws.period)), 1 + len(draws.period) * len(problem.rows) // 500_000)
        values = np.vstack([predict.pointwise_log_likelihood(problem, draws.take(part)) for part in parts])
        values = values.reshape(*self._record.sample_stats["lp"].shape, -1)
        index = {name: groups["posterior"][name] for name in ("chain", "draw")}
        if len(problem.rows) == len(self.data):
            pointwise = {
                "row": groups["observed_data"]["row"],
                "rv": (("chain", "draw", "row"), values[..., problem.visits.of_row]),
            }
            return {"log_likelihood": index | pointwise}
        visits: storage.Group = {"visit": (("visit",), np.arange(len(problem.rows)))}
        return {
            "log_likelihood": index | visits | {"visit_rv": (("chain", "draw", "visit"), values)},
            "observed_data": groups["observed_data"] | visits | {"visit_rv": (("visit",), problem.rows.rv)},
        }

    def plot(self) -> Any:
        """A matplotlib figure of the velocities, the residuals and each planet's phase curve."""
        from jaxrv import plots

        return plots.overview(self)

    def save(self, folder: str | Path) -> None:
        """Write posterior.nc and summary.json. An earlier result stays whole until the new one is."""
        storage.save(self._record, Path(folder))

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return self.table("html")

    # The rest is for the package's own use: draws as `Parameters`, with planets in the order of the search.

    @functools.cached_property
    def _problem(self) -> Problem:
        return Problem(self.data, self._record.model)

    @property
    def _settings(self) -> Settings:
        return Settings(**{key: value for key, value in self._record.settings.items() if key != "thin"})

    def _parameters(self, variables: dict[str, np.ndarray]) -> Parameters:
        order = np.argsort(self._record.slots).astype(int)
        in_slots = {name: x[:, order] if DIMENSIONS.get(name) == "planet" else x for name, x in variables.items()}
        return from_variables(self._problem, in_slots)

    @functools.cached_property
    def _best(self) -> Parameters:
        return self._parameters({name: values[np.newaxis] for name, values in self._record.best.items()}).take(0)

    def _draws(self, rows: Any = slice(None)) -> Parameters:
        return self._parameters({name: x[rows] for name, x in production.flattened(self._record.posterior).items()})

    def _some(self, count: int, main_well: bool = False) -> Parameters:
        well = self._record.sample_stats["well"].ravel()
        rows = np.flatnonzero(well == 0) if main_well else np.arange(len(well))
        return self._draws(np.random.default_rng(0).choice(rows, min(count, len(rows)), replace=False))


def load(folder: str | Path) -> Result:
    """The result that `Result.save` or `jaxrv fit` wrote."""
    return Result(storage.load(Path(folder)))
