"""What `fit` returns."""

import copy
import dataclasses
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrv import runtime
from jaxrv.data.observations import RVData
from jaxrv.data.times import in_own_system
from jaxrv.errors import InputError, unknown_name
from jaxrv.fitting import pipeline
from jaxrv.keys import Key
from jaxrv.model.specification import Model
from jaxrv.posterior import predict, process
from jaxrv.posterior.target import Target, make_target
from jaxrv.results import export, notebook, stability, storage, tables
from jaxrv.results.assembly import assemble
from jaxrv.results.fitted import Fitted
from jaxrv.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_PROCESSES = 100  # draws of the noise's parameters in a prediction, each of which costs a factorisation


class Result:
    """A fit. Get one from `jaxrv.fit` or `jaxrv.load`.

    `fitted` is the same result in the sampler's own terms, for the package's plots and tools. It is not promised.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self.fitted = Fitted(self._record)

    @property
    def data(self) -> RVData:
        return self._record.data

    @property
    def model(self) -> Model:
        """The model as it was given."""
        return self._record.model

    @property
    def fitted_model(self) -> Model:
        """The model that was sampled, with every row that was set aside, every term and every prior written out.

        Fitting the same data with it searches for no noise, and gives the same posterior.
        """
        return self._record.fitted_model

    @property
    def posterior(self) -> dict[str, np.ndarray]:
        """The draws of each variable, from all modes, as (chain, draw, ...)."""
        return dict(self._record.posterior)

    @property
    def best(self) -> dict[str, np.ndarray]:
        """Each variable at the maximum of the posterior, in the main mode."""
        return dict(self._record.best)

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return copy.deepcopy(self._record.summary)

    def table(self, style: str = "text") -> str:
        """The orbits, as "text", "csv", "latex" or "html"."""
        return tables.render(self._record.summary, style)

    def predict(
        self,
        time: ArrayLike,
        draws: int = 1000,
        component: int = 1,
        noise: bool = False,
        companion: int | str | None = None,
        light_curve: str | None = None,
    ) -> np.ndarray:
        """Give the star's velocity from its planets and trend, in m/s, as (draw, time). No offset is added.

        - `time`: full or reduced Julian dates, or an astropy `Time`. A masked one gives NaN.
        - `component`: 2 for the secondary of a double-lined binary.
        - `noise`: whether to add the red noise and the spots, drawn given the data. Each time takes the amplitude of
          the nearest visit's instrument. A hundred draws of the parameters are then used in turn.
        - `companion`: a companion's name, or its place in the summary from 0. The answer is then where it will be, in
          mas from the star, as (draw, time, east or north). That needs a fit with astrometry.
        - `light_curve`: a light curve's name. The answer is then the flux over its baseline, in that one's band and
          exposure.
        """
        times, problem = in_own_system(self.data, time), self.fitted.problem
        if companion is not None:
            return self._places(times - problem.epoch, draws, companion)
        if light_curve is not None:
            return self._flux(times, draws, light_curve)
        if component not in range(1, 1 + len(problem.one_of_each)):
            raise InputError(f"component must be 1, or 2 for a double-lined binary's secondary, not {component!r}.")
        since, noise = np.nan_to_num(times - problem.epoch), noise and process.has_process(problem)
        some = self.fitted.some(min(draws, _PROCESSES) if noise else draws)
        found = predict.star_velocity(problem, some, since, problem.one_of_each[component - 1]) + 0 * times
        if not noise:
            return found
        random, repeats = np.random.default_rng(0), -(-draws // len(found))
        with runtime.numerics():
            own = [process.realisations(problem, some.take(i), since, repeats, random) for i in range(len(found))]
        return (found + np.stack(own, 1)).reshape(-1, len(since))[:draws]

    def _flux(self, time: np.ndarray, draws: int, name: str) -> np.ndarray:
        if (transits := self.fitted.transits) is None:
            raise InputError("only a fit with a transit in a light curve predicts the flux. Give --light-curve.")
        if name not in (curves := {each.given.name: each for each in transits.curves}):
            raise unknown_name("light curve", name, curves)
        dates = np.nan_to_num(time) + (self.data.time_offset or 0.0)
        return transits.flux(self.fitted.some(draws), curves[name], dates) + 0 * time

    def _places(self, time: np.ndarray, draws: int, companion: int | str) -> np.ndarray:
        names = [planet.get("name") for planet in self._record.summary["planets"]]
        if (sky := self.fitted.sky) is None:
            raise InputError("only a fit with astrometry knows where a companion is on the sky. Give --astrometry.")
        if companion not in (*names, *range(len(names))):
            raise InputError(f"companion must be one of {names}, or its place in that list, not {companion!r}.")
        slot = self._record.slots[names.index(companion) if isinstance(companion, str) else companion]
        places = sky.system(self.fitted.some(draws)).places(np.nan_to_num(time))
        return np.asarray(places[:, slot] + 0 * time).swapaxes(1, 2)

    def survival(self, years: float, draws: int = 128) -> float:
        """Integrate some draws of a Keplerian fit, and give the share that have no close encounter in so many years.

        The orbits are taken to be coplanar and edge-on, round a star of the fit's `star_mass`, or else of one sun.
        """
        if len(self._record.slots) < 2 or self.fitted.problem.singled_out:
            raise InputError("survival needs a fit with two planets or more, round a single star.")
        if not (0 < years < np.inf and draws >= 1):
            raise InputError(f"give a number of years above 0, and at least one draw; not {years} and {draws}.")
        star, _ = self.fitted.settings.star_mass or (1.0, 0.0)
        with runtime.numerics():
            return stability.surviving_share(self.fitted.some(draws, main_mode=True), star, years)

    def sample_more(self, ess: int) -> "Result":
        """A new result, with these draws and enough further ones to reach this effective sample size."""
        record, stats, settings = (
            self._record,
            self._record.sample_stats,
            dataclasses.replace(self.fitted.settings, ess=ess),
        )
        chains = pipeline.Chains(
            self.fitted.draws(), stats["lp"] - stats["log_prior"], stats["log_prior"], stats["accepted"] > 0, 1
        )
        key = Key(settings.seed).fold("more", stats["lp"].shape[1])  # or the new draws would repeat the old
        with runtime.numerics():
            outcome = pipeline.extended(key, self.fitted.problem, chains, self.fitted.best, settings)
            return Result(assemble(outcome, record.model, record))

    def refit(self, data: RVData | None = None, **changes: object) -> "Result":
        """Fit again with new rows or other choices, starting from this result's orbits and not from a blind search.

        The rows are screened and the terms are inferred as in any fit, and a further planet is still sought. Spots
        that were turned down are tried again if the model changes, and at least once as the rows grow by a fifth.

        - `data`: all the rows, old and new. By default, the same ones.
        - `changes`: fields of `Model`, or arguments of `fit` such as `ess` and `seed`. All others stay as they were.

        Example:

            result = result.refit(result.data + jaxrv.read("tonight.csv"))
        """
        from jaxrv.api.fit import refit  # which makes results

        return refit(self, self.data if data is None else data, changes)

    def target(self) -> Target:
        """This posterior as a pure, unbounded and differentiable density, for another sampler or a larger model."""
        with runtime.numerics():
            return make_target(self.fitted.problem, self.fitted.best, self.fitted.some(2000, main_mode=True))

    def to_arviz(self, log_likelihood: bool = False, predictive: bool = False) -> Any:
        """An `xarray.DataTree` with ArviZ 1, and an `InferenceData` with ArviZ 0.

        `log_likelihood` adds each visit's log-likelihood for each draw, which `az.loo` needs.
        `posterior_predictive` holds replicas of the data for a few hundred draws, which `az.plot_ppc` needs.
        `predictive` gives it every draw, and adds the groups `prior` and `log_prior`.
        """
        with runtime.numerics():
            return export.to_arviz(self.fitted, log_likelihood, predictive)

    def plot(self) -> "Figure":
        """A matplotlib figure of the velocities, the residuals and each planet's phase curve.

        With no velocities it shows the orbits on the sky.
        """
        from jaxrv import plots  # matplotlib takes a second to import

        return plots.overview(self) if len(self.data) else plots.sky_orbits(self)

    def save(self, folder: str | Path) -> None:
        """Write posterior.nc, summary.json and fitted-model.toml.

        An earlier result stays whole until the new one is, and what was made from it is then removed. A file that
        jaxrv did not write is never overwritten.
        """
        for note in storage.save(self._record, Path(folder)):
            logging.getLogger("jaxrv").warning(note)

    def __repr__(self) -> str:
        return notebook.as_text(self._record.summary)

    def _repr_html_(self) -> str:
        return notebook.as_html(self._record.summary)


def load(folder: str | Path) -> Result:
    """The result that `Result.save` or `jaxrv fit` wrote."""
    return Result(storage.load(Path(folder)))
