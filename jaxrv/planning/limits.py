"""`limits`: which further planets the data would have shown."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from jaxrv import runtime
from jaxrv.api.result import Result
from jaxrv.errors import InputError
from jaxrv.kinds import Array
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import KIPPING_2013, LogUniform, Prior
from jaxrv.model.specification import may_add
from jaxrv.orbits import masses
from jaxrv.orbits.conventions import TURN
from jaxrv.planning.recovery import gain_of_red_noise, log_bayes_factors, share_left_standing
from jaxrv.posterior import predict
from jaxrv.search import verdicts
from jaxrv.search.counting import SECURE, SURE_OF_FEW, log_odds_per_planet, too_few_nights

_MOST_INJECTIONS = 1_000_000
_CELLS = 40
_BEYOND_DOUBT = 30.0  # the log odds from which no term, alias or few points would explain a signal


@dataclass(frozen=True, repr=False)
class Limits:
    """The `injected` orbits, by parameter, and whether each was `recovered`: would be called a companion."""

    injected: dict[str, np.ndarray]
    recovered: np.ndarray
    star_mass: float | None
    warnings: list[str]
    known: tuple[dict[str, Any], ...] = ()  # the name, period and k of each companion that the fit found

    def completeness(self, period: Array, k: Array) -> np.ndarray:
        """The share recovered among the injections near each period (d) and K (m/s). NaN far from them all."""
        period, k = np.broadcast_arrays(period, k)
        known = np.log([self.injected["period"], self.injected["k"]])
        # The edge is sharp in K and gentle in period.
        width = np.ptp(known, axis=1) * np.array([2.0, 0.8]) / math.sqrt(len(self.recovered))
        shares = np.full(period.size, np.nan)
        for index, place in enumerate(np.log([period.ravel(), k.ravel()]).T):
            weight = np.exp(-(((known.T - place) / width) ** 2).sum(1) / 2)
            if weight.sum() > 1e-3:
                shares[index] = weight @ self.recovered / weight.sum()
        return shares.reshape(period.shape)

    def grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Periods, amplitudes, and the completeness as (amplitude, period)."""
        period, k = (
            np.geomspace(self.injected[name].min(), self.injected[name].max(), _CELLS) for name in ("period", "k")
        )
        return period, k, np.nan_to_num(self.completeness(period, k[:, None]))

    def mass(self, period: np.ndarray, k: np.ndarray) -> np.ndarray:
        """m sin i in Jupiter masses, for a circular orbit."""
        if self.star_mass is None:
            raise InputError("masses need the star's mass. Give star_mass.")
        return masses.minimum_mass(period, k, np.zeros(1), self.star_mass) * masses.JUPITERS_PER_SUN

    def summary(self) -> dict[str, Any]:
        period, k, share = self.grid()
        found = {"period": period.tolist(), "k": k.tolist(), "completeness": share.tolist()}
        found |= {"m_sin_i": self.mass(period, k[:, None]).tolist()} if self.star_mass else {}
        return found | {"n_injections": len(self.recovered), "warnings": self.warnings}

    def __repr__(self) -> str:
        period, k, share = self.grid()

        def least(column: int, level: float) -> str:
            rising = np.maximum.accumulate(share[:, column])
            if rising[-1] < level:
                return "not reached"
            amplitude = np.exp(np.interp([level], rising, np.log(k)))
            return f"{amplitude[0]:.3g} m/s" + (
                f", {self.mass(period[column], amplitude)[0]:.2g} M_Jup" if self.star_mass else ""
            )

        rows = [f"{period[i]:10.4g}  {least(i, 0.5):26}{least(i, 0.9)}" for i in range(1, _CELLS, 4)]
        title = f"What {len(self.recovered)} injected planets show that the data would reveal:"
        return "\n".join([title, f"Period (d)  {'Half of the time':26}Nine times in ten", *rows])


def claimed(result: Result, injected: Parameters, random: np.random.Generator) -> np.ndarray:
    """Give the probability that a blind fit would give each injected planet. It is 0 if that would be suspect."""
    problem, best = result.fitted.problem, result.fitted.best
    log_odds = log_bayes_factors(problem, best, injected, random) + log_odds_per_planet(result.model)
    red, noises = problem.noise_entries.get("red_amplitude"), None
    if (
        isinstance(red[0].prior, Prior)
        if red
        else may_add(result.model, "red") and not problem.noise.tails.heavy_tailed
    ):
        gain, noises = gain_of_red_noise(problem, best, injected, random)
        log_odds -= gain
    probability = expit(log_odds)
    for index in np.flatnonzero(log_odds > 0):
        one = injected.take(index)
        curve = predict.planet_curves(one, problem.time)[0]
        if verdicts.doubts_of_outline(verdicts.outline(problem, best, one.period[0], one.k[0], one.e[0], curve)):
            probability[index] = 0
        elif log_odds[index] < _BEYOND_DOUBT:
            noise = noises[index] if noises else None
            probability[index] = share_left_standing(problem, result.model, best, one, log_odds[index], noise)
    if too_few_nights(problem, best.planets + 1):
        probability = np.where(probability < SURE_OF_FEW, np.minimum(probability, SECURE), probability)
    return probability


def inject(
    result: Result, period: np.ndarray, k: np.ndarray, e: np.ndarray, random: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Give these orbits random angles. Return them by parameter, with the probability that each would be `claimed`."""
    orbit, count = [each[:, None] for each in (period, k, e)], len(period)
    injected = Parameters._make([*orbit, *TURN * random.random((2, count, 1)), np.empty((count, 0)), {}, {}, {}])
    with runtime.numerics():
        probability = claimed(result, injected, random)
    named = {name: getattr(injected, name)[:, 0] for name in ("period", "k", "e", "omega")}
    t_periastron = result.fitted.problem.epoch - period * injected.phase[:, 0] / TURN
    return named | {"t_periastron": t_periastron}, probability


def limits(
    result: Result,
    *,
    period: tuple[float, float] | None = None,
    k: tuple[float, float] | None = None,
    injections: int = 3000,
    star_mass: float | None = None,
    seed: int = 0,
) -> Limits:
    """Add planets to the star's data, one at a time, and see which a blind fit would call companions.

    Periods (d) and K (m/s) are log-uniform in the given ranges, which by default scale with the data.
    Eccentricities follow Kipping (2013). `star_mass`, in suns, is by default the fit's.
    """
    if not 10 <= injections <= _MOST_INJECTIONS or seed < 0 or (star_mass is not None and not 0 < star_mass < math.inf):
        raise InputError(f"give 10 to {_MOST_INJECTIONS} injections, a seed of 0 or more, and a star's mass above 0.")
    result.data.need_velocities("a map of limits")
    problem, random = result.fitted.problem, np.random.default_rng(seed)
    # The noise is as it was fitted beside any doubtful signals, so those stay in the model.
    scatter = verdicts.nightly_scatter(problem, result.fitted.best.noise)
    period = period or (min(1.0, problem.baseline / 2), 2 * problem.baseline)
    k = k or (scatter / math.sqrt(problem.nights), 30 * scatter)
    period_of, k_of, e_of = (
        x.quantile(random.random(injections)) for x in (LogUniform(*period), LogUniform(*k), KIPPING_2013)
    )
    named, probability = inject(result, period_of, k_of, e_of, random)
    recovered = probability > SECURE
    warnings = ["The fit did not converge, so these limits are rough."] * (
        not result.fitted.record.summary["converged"]
    )
    if any(term.period or term.shared for term in problem.noise.terms):
        warnings.append(
            "The star's activity is held at its best fit, so planets near its rotation may be harder to find."
        )
    stored_mass = result.fitted.settings.star_mass
    known = tuple(
        {"name": each.get("name", ""), "period": each["period"]["median"], "k": each["k"]["median"]}
        for each in result.fitted.record.summary["planets"]
        if each["verdict"] == "companion"
    )
    return Limits(named, recovered, star_mass or (stored_mass[0] if stored_mass else None), warnings, known)
