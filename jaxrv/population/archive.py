"""Priors that are learnt from an archive, by reweighting each star's draws over all its numbers of planets."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax

from jaxrv import runtime
from jaxrv.api.result import Result
from jaxrv.fitting import choice
from jaxrv.fitting.counts import Count
from jaxrv.fitting.job import Job
from jaxrv.fitting.progress import Progress
from jaxrv.model.config import plain, written
from jaxrv.model.priors import Beta, Formula, Lomax, Prior, Settled
from jaxrv.model.specification import Model, may_add, noise_names
from jaxrv.model.terms.keplerian import Planet
from jaxrv.population.answer import Answer, sampled
from jaxrv.population.census import ELEMENTS, each_result
from jaxrv.population.predictive import closest
from jaxrv.results.rows import with_errors
from jaxrv.results.storage import Group
from jaxrv.results.summary import quantity
from jaxrv.search.planets import Earlier

_DRAWS, _MEMBERS, _BINS = 200, 200, 256  # for each number of planets; of the predictive mixture; of each variable
_ERROR = 0.1  # in each evidence
_NEGLIGIBLE = 10.0  # in log odds, behind the likeliest number of planets
_DOUBT = 1.5  # the width of the normal prior on the logarithm of each parameter, and on the logit of the odds


class Law(NamedTuple):
    """A variable's family, the middle of the prior on its two parameters, and the range of its bins."""

    family: type[Lomax] | type[Beta]
    usual: dict[str, float]
    ends: tuple[float, float]

    @property
    def edges(self) -> np.ndarray:
        even = np.linspace(0, 1, _BINS + 1)
        if self.family is Beta:  # which may be steep at both ends
            return expit(24 * even - 14) * (even > 0)
        return np.geomspace(*self.ends, _BINS + 1) * (even > 0)

    def masses(self, parameters: np.ndarray) -> np.ndarray:
        """Give the probability in each bin, as (point, bin)."""
        (first, second), edges = parameters.T[..., None], self.edges
        terms = (
            {"power": first - 1, "complement": second - 1}
            if self.family is Beta
            else {"power": -1 - second, "shift": first}
        )
        return softmax(
            Formula(0, np.inf, 0, **terms).log_density((edges[1:] + edges[:-1]) / 2) + np.log(np.diff(edges)), 1
        )


LAWS = {
    "period": Law(Lomax, {"knee": 10.0, "shape": 0.3}, (0.1, 1e7)),
    "k": Law(Lomax, {"knee": 3.0, "shape": 1.0}, (0.01, 1e6)),
    "e": Law(Beta, {"a": 1.0, "b": 3.0}, (0.0, 1.0)),
    "jitter": Law(Lomax, {"knee": 3.0, "shape": 2.0}, (0.01, 1e6)),
    "red_amplitude": Law(Lomax, {"knee": 3.0, "shape": 2.0}, (0.01, 1e6)),
    "red_time": Law(Lomax, {"knee": 10.0, "shape": 0.3}, (1.0, 1e5)),
}
_USUAL = np.append(np.log([list(law.usual.values()) for law in LAWS.values()]), 0.0)  # and the logit of the odds


def weighed_again(result: Result, priors: Model | None = None) -> list[Count]:
    """Weigh each number of planets, with the rows and the terms that the fit chose, and perhaps under other priors.

    Red noise is put back where the fit dropped it. Otherwise only the stars that have much of it would speak.
    """
    result.data.need_velocities("learning priors")
    fitted, model = result.fitted, result.fitted_model
    noise = list(noise_names(model))
    if "red" not in noise and may_add(result.model, "red") and not fitted.problem.noise.tails.heavy_tailed:
        noise.append("red")
    model = dataclasses.replace(
        model, planets=result.model.planets, noise=noise, forbid=(), n_body=None, planet_odds=None
    )
    if priors:
        red = priors.noise_priors if "red" in noise else {}
        model = dataclasses.replace(
            model, search=priors.search, jitter=priors.jitter, noise_priors={**model.noise_priors, **red}
        )
    settings = dataclasses.replace(fitted.settings, planets="auto", method="auto", evidence_error=_ERROR)
    with runtime.numerics(), Progress(False) as silent:
        found = choice.searched(result.data, model, settings, Earlier(fitted.problem, fitted.best, is_recent=True))
        return choice.weigh_counts(found, found.secure, Job(settings, silent))[0][len(model.planets) :]


def _free_values(count: Count, blind: int) -> Iterator[tuple[str, Settled, np.ndarray]]:
    """Give each variable that a learnt prior would govern: its name, its present prior, and some draws."""
    problem, draws = count.problem, count.draws.take(slice(_DRAWS))
    for slot in range(draws.planets - blind, draws.planets):
        for name in ELEMENTS:
            yield name, getattr(problem.orbit(slot), name), getattr(draws, name)[:, slot]
    for name in (name for name in LAWS if name in problem.noise_entries):
        for entry, values in zip(problem.noise_entries[name], draws.noise[name].T, strict=True):
            yield name, entry.prior, values


class Reweighted(NamedTuple):
    """One star's draws with one number of planets. Bins are counted through all the `LAWS`, one after another."""

    planets: int  # that were sought blind
    log_weight: np.ndarray  # (draw,): the evidence, over the present priors and the bins' widths
    bins: np.ndarray  # (variable, draw)
    ranges: np.ndarray  # (low or high, variable): the bins to which this star cuts each prior

    @classmethod
    def of(cls, count: Count, planets: int) -> "Reweighted":
        log_weight, bins, ranges = np.full(_DRAWS, count.score), [], []
        for name, prior, values in _free_values(count, planets):
            if isinstance(prior, Prior):
                edges, first = LAWS[name].edges, _BINS * list(LAWS).index(name)
                own, ends = (np.searchsorted(edges[1:-1], each) for each in (values, [prior.low, prior.high]))
                log_weight -= prior.log_density(values) + np.log(np.diff(edges)[own])
                bins.append(first + own)
                ranges.append(first + ends)
        return cls(planets, log_weight, np.array(bins, int).reshape(-1, _DRAWS), np.array(ranges, int).reshape(-1, 2).T)

    def log_evidence(self, log_mass: np.ndarray, above: np.ndarray) -> np.ndarray:
        """Give it under many priors, from the mass in each bin and that from it upwards, both as (bin, point)."""
        low, high = self.ranges
        kept = np.log(above[low] - above[high] + np.exp(log_mass[high])).sum(0)
        log_weights = log_mass[self.bins].sum(0) + self.log_weight[:, None]
        top = log_weights.max(0)
        return top + np.log(np.exp(log_weights - top).mean(0)) - kept


def reduced(result: Result) -> list[Reweighted]:
    """Keep the numbers of planets that could matter, and all that are larger."""
    counts = weighed_again(result)
    scores = np.array([count.score for count in counts])
    first = min(int(np.argmax(scores > scores.max() - _NEGLIGIBLE)), max(len(counts) - 2, 0))
    return [Reweighted.of(count, planets) for planets, count in enumerate(counts) if planets >= first]


def over_all_numbers(log_evidences: np.ndarray, planets: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Sum evidences, as (number, point), under the geometric prior (1 - odds) odds^planets.

    Beyond the numbers that were weighed, each further planet can hide as well as the last one did.
    """
    terms = log_evidences + np.log1p(-odds) + planets[:, None] * np.log(odds)
    if len(terms) > 1:
        terms[-1] -= np.log1p(-odds * np.exp(np.minimum(log_evidences[-1] - log_evidences[-2], 0)))
    return np.logaddexp.reduce(terms)


def log_likelihood(stars: list[list[Reweighted]], position: np.ndarray) -> np.ndarray:
    """The positions are (point, coordinate): ln of each law's two parameters, and then the logit of the odds."""
    pairs = np.split(np.exp(position[:, :-1]), len(LAWS), axis=1)
    masses = np.array([law.masses(pair).T for law, pair in zip(LAWS.values(), pairs, strict=True)])
    log_mass, above = (x.reshape(-1, len(position)) for x in (np.log(masses), masses[:, ::-1].cumsum(1)[:, ::-1]))
    total, odds = np.zeros(len(position)), expit(position[:, -1])
    for counts in stars:
        evidences = np.array([count.log_evidence(log_mass, above) for count in counts])
        total += over_all_numbers(evidences, np.array([count.planets for count in counts]), odds)
    return total


@dataclass(frozen=True, repr=False, eq=False)
class LearntPriors(Answer):
    """`model` holds the priors of the next star, which are averaged over what the archive leaves uncertain."""

    stars: int

    def _predictive(self, name: str) -> Prior:
        law = LAWS[name]
        drawn = np.column_stack([self._flat(f"{name}_{key}") for key in law.usual])
        values = [dict(zip(law.usual, each, strict=True)) for each in drawn[:: len(drawn) // _MEMBERS].tolist()]
        found = closest([law.family(**each, high=law.ends[1]) for each in values], list(law.usual))
        return law.family(**{key: getattr(found, key) for key in law.usual})

    @functools.cached_property
    def model(self) -> Model:
        found, odds = {name: self._predictive(name) for name in LAWS}, self._flat("planet_odds")
        planets = np.mean(odds / (1 - odds))  # a geometric prior predicts best if it has the right mean
        return Model(
            search=Planet(period=found.pop("period"), k=found.pop("k"), e=found.pop("e")),
            jitter=found.pop("jitter"),
            noise_priors=found,
            planet_odds=round(float(planets / (1 + planets)), 3),
        )

    def toml(self) -> str:
        """Give the model as a file for `--config`. Its first line has a checksum, which shows any edit."""
        model = self.model
        entries = {name: plain(getattr(model, name)) for name in ("planet_odds", "jitter", "search", "noise_priors")}
        body = written(entries, [f"They are for a star like those {self.stars}. Give this file to --config."])
        return _signed(body)

    def summary(self) -> dict[str, Any]:
        parameters = {name: quantity(self._flat(name)) for name in self.posterior}
        return parameters | {"n_stars": self.stars} | self.diagnostics | {"warnings": self.warnings}

    def __repr__(self) -> str:
        rows = [f"  {name:21}{with_errors(quantity(self._flat(name)))}" for name in self.posterior]
        return "\n".join([f"The priors of {self.stars} stars, in days and m/s:", *rows])


def _signed(body: str) -> str:
    return f"# Priors that jaxrv learnt from an archive ({hashlib.sha256(body.encode()).hexdigest()[:8]}).\n{body}"


def is_as_written(text: str) -> bool:
    """Say whether this is a file of learnt priors that nobody has edited."""
    return text == _signed(text.partition("\n")[2])


def learnt(stars: list[list[Reweighted]]) -> LearntPriors:
    draws = sampled(lambda x: log_likelihood(stars, x) - (((x - _USUAL) / _DOUBT) ** 2).sum(1) / 2, _USUAL)
    names, coordinates = [f"{name}_{key}" for name, law in LAWS.items() for key in law.usual], draws.position.T
    values = dict(zip(names, np.exp(coordinates[:-1]), strict=True)) | {"planet_odds": expit(coordinates[-1])}
    posterior: Group = {name: (("chain", "draw"), each.T) for name, each in values.items()}
    return LearntPriors(posterior, draws.log_density, [], len(stars))


def priors(results: Iterable[Result]) -> LearntPriors:
    """Learn the priors on the period, K, e, the number of planets, the jitter and the red noise from a survey.

    Every star counts, with or without a planet. Each is weighed again, which takes about half as long as its fit.

    Example:

        jaxrv.fit(data, model=population.priors(population.load_survey("results")).model)
    """
    return learnt(list(map(reduced, each_result(results))))
