"""When the final run keeps its earlier draws, and when it gives up."""

from typing import NamedTuple

import numpy as np
import pytest
import simulated

import jaxrv
from jaxrv import runtime
from jaxrv.fitting import production
from jaxrv.fitting.choice import choose
from jaxrv.fitting.job import Job
from jaxrv.fitting.progress import Progress
from jaxrv.fitting.settings import Settings
from jaxrv.keys import Key
from jaxrv.sampling.points import Points

JOB = Job(Settings(planets=1, ess=2000), Progress(False))


@pytest.fixture(scope="module")
def begun():
    with runtime.numerics():
        chosen = choose(simulated.star(), jaxrv.Model(noise="gaussian", preset="default"), JOB).chosen
        yield chosen.density, production.begun(chosen.density, chosen.weighed, JOB.settings.ess, None, Key(0))


@pytest.mark.parametrize("stuck", [False, True])
def test_earlier_draws_are_kept_unless_a_chain_stuck_in_them(begun, stuck):
    density, run = begun
    sampler, earlier, accepted = run.sampler.advanced(density, 60, run.thin, Key(1))
    record = earlier.record.copy()
    if stuck:
        flat = record.reshape(-1, record.shape[-1])
        record[:, 0] = flat[np.argmax(density.parameters(flat).e)]
    run = run._replace(sampler=sampler, record=record, accepted=accepted, wanted=100, spent=60 * run.thin)
    ended, found = production.until_converged(density, run, JOB, Key(2))
    assert max(production.shortfall(each, JOB.settings.ess) for each in found.values()) <= 1
    assert np.array_equal(ended.record[: len(record)], record) != stuck
    assert ended.spent < 600 * run.thin  # to outweigh the stuck chain would take thousands of draws


class Frozen(NamedTuple):
    now: Points

    @property
    def size(self):
        return len(self.now.position)

    def advanced(self, density, draws, thin, key):
        found = Points(*(np.repeat(field[None], draws, 0) for field in self.now))
        return self, found, np.zeros(found.log_density.shape, bool)

    def repaired(self, draws, key):
        return self


def test_a_run_that_cannot_converge_stops_long_before_its_budget(begun):
    density, run = begun
    ended, found = production.until_converged(density, run._replace(sampler=Frozen(run.sampler.now)), JOB, Key(0))
    assert min(production.shortfall(each, JOB.settings.ess) for each in found.values()) > 10
    assert ended.spent < run.budget / 4
