"""Simulated stars that several test files share, and what inference makes of them."""

from typing import NamedTuple

import common
import numpy as np

import jaxrv
from jaxrv import runtime
from jaxrv.keys import Key
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.posterior.density import LIKELIHOOD, Density
from jaxrv.posterior.space import Space
from jaxrv.search.account import Account
from jaxrv.search.inference import infer
from jaxrv.search.planets import Search

RANDOM, COUNT, ORBIT = np.random.default_rng, 110, (11.3, 9.0, 0.1, 1.0, 0.0)
TIME = common.nights(RANDOM(0), COUNT, 700)
SPOTS, INDEX = (common.activity(RANDOM(seed), TIME, spots=1.0, rotation=31.0) for seed in (1, 2))
WHITE = RANDOM(3).normal(size=COUNT)


def star(extra=0.0, orbits=(ORBIT,), seed=4, time=TIME, **options):
    plain = common.simulate(RANDOM(seed), time, orbits)
    return jaxrv.RVData(time, plain.rv + extra, plain.error, **options)


class Found(NamedTuple):
    """The hypothesis with the secure planets, as it would be stored; and those for every number of planets."""

    problem: Problem
    theta: Parameters
    account: Account
    hypotheses: list


@runtime.numerics()
def inferred(data, model=None, most=8, **steering):
    model = model or jaxrv.Model(**steering)
    found = infer(data, model, Search(len(model.planets), most, Key(0)))
    now = found.hypotheses[found.secure]
    rows, account = found.rows_aside(now)
    model = found.model_of(now, rows)
    return Found(now.problem.under(model), now.theta, found.explained(now, model, account), found.hypotheses)


@runtime.numerics()
def log_likelihood(problem, draws, dtype="float64"):
    """By the density that the search and the sampler call, with nothing integrated out."""
    density = Density(Space(problem, draws, direct=True), dtype)
    return density(density.space.encode(draws)).record[:, LIKELIHOOD]


def terms_of(found):
    return [reason.kind.removeprefix("known ") for reason in found.account.terms]
