"""Simulated stars that several test files share, and what inference makes of them."""

import common
import numpy as np

import jaxrv
from jaxrv.model.problem import Problem
from jaxrv.search import resolution
from jaxrv.search.inference import infer

RANDOM, COUNT, ORBIT = np.random.default_rng, 110, (11.3, 9.0, 0.1, 1.0, 0.0)
TIME = common.nights(RANDOM(0), COUNT, 700)
SPOTS, INDEX = (common.activity(RANDOM(seed), TIME, spots=1.0, rotation=31.0) for seed in (1, 2))
WHITE = RANDOM(3).normal(size=COUNT)


def star(extra=0.0, orbits=(ORBIT,), seed=4, time=TIME, **options):
    plain = common.simulate(RANDOM(seed), time, orbits)
    return jaxrv.RVData(time, plain.rv + extra, plain.error, **options)


def inferred(data, model=None, most=8, **steering):
    model = model or jaxrv.Model(**steering)
    return infer(data, model, resolution.first(Problem(data, model)), len(model.planets), most)


def terms_of(found):
    return [reason.kind.removeprefix("known ") for reason in found.account.terms]
