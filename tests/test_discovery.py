import common
import numpy as np
import pytest
import simulated
import sparse
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import jaxrv
from jaxrv.data.example import ORBITS
from jaxrv.keys import Key
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.posterior import labels
from jaxrv.posterior.prior import prior_sample
from jaxrv.search import verdicts
from jaxrv.search.aliases import find_aliases
from jaxrv.search.counting import SECURE_GAIN
from jaxrv.search.fits import explore
from jaxrv.search.periodogram import periodogram
from jaxrv.search.residuals import Linearised
from jaxrv.search.trials import sought_afresh


def star(orbits, count=60, seed=0, **options):
    random = np.random.default_rng(seed)
    return common.simulate(random, common.nights(random, count), orbits, **options)


def assert_found(result, orbits):
    summary = result.summary()
    assert summary["converged"] and [each["verdict"] for each in summary["planets"]] == ["companion"] * len(orbits)
    for planet, orbit in enumerate(orbits):
        for name, truth in zip(("period", "k", "e"), orbit, strict=False):
            assert 0 < np.mean(result.posterior[name][..., planet] < truth) < 1, name


def test_a_climb_does_not_fall_into_the_pole_of_a_planet_with_no_amplitude(float64):
    """Beside another at its period, a planet's best K can be zero. The pole has no mass, but would hide all else."""
    problem, key = Problem(star([(300, 30, 0.1, 1, 0)]), jaxrv.Model(noise="gaussian")), Key(0)
    one = sought_afresh(problem, 1, key)[-1]
    twins = {name: values[0] for name, values in one.theta.orbits.items()} | {"period": np.linspace(295, 305, 12)}
    two = explore(problem, one.theta.repeated(12).adding(1, **twins), key)
    assert two.modes.height[0] < one.modes.height[0] + 5


@pytest.mark.parametrize(("seed", "count"), [(0, 26), (1, 36), (2, 48), (3, 26), (4, 36), (5, 48)])
def test_planets_of_like_size_do_not_hide_each_other(seed, count):
    random, planets = np.random.default_rng([2, seed]), 2 + seed % 3
    periods = 2 * np.cumprod(random.uniform(2.2, 3.8, planets))
    orbits = [common.random_orbit(random, each, random.uniform(27, 33), random.uniform(0, 0.2)) for each in periods]
    summary = jaxrv.fit(star(orbits, count, seed), ess=200).summary()
    assert [each["period"]["median"] for each in summary["planets"]] == pytest.approx(periods, rel=0.01)
    assert min(each["probability"] for each in summary["planets"]) > 0.99


def test_the_example(fitted):
    assert_found(fitted, ORBITS)


@pytest.mark.parametrize(
    ("orbits", "options"),
    [
        ([], {}),
        ([(0.52, 8, 0.05, 1, 0)], {"offset": 30_000}),
        ([(61, 90, 0.95, 5, 30)], {"count": 200}),
        ([(200, 12_000, 0.4, 6.27, 0)], {"error": 30}),
        ([(7, 1, 0.1, 1, 0)], {"error": 0.3, "jitter": 0.3}),
        ([(50, 12, 0.1, 1, 0), (100.8, 40, 0.1, 3, 0)], {}),
    ],
    ids=["nothing", "half a day", "eccentric", "binary", "1 m/s", "2:1 pair"],
)
@pytest.mark.slow
def test_blind(orbits, options):
    assert_found(jaxrv.fit(star(orbits, **options)), orbits)


@pytest.mark.parametrize("seed", [2, 7])
def test_two_like_planets_are_found_though_neither_is_secure_alone(seed):
    time = common.nights(np.random.default_rng(seed), 32, 400)
    found = simulated.inferred(simulated.star(orbits=[(7.3, 6, 0, 0, 0), (23.9, 6, 0, 0, 3)], seed=seed, time=time))
    assert found.hypotheses[1].score < found.hypotheses[0].score + SECURE_GAIN
    assert np.sort(found.theta.period) == pytest.approx([7.3, 23.9], rel=0.01)


@pytest.mark.parametrize("cycles", [1.3, 1.8, 2.3, 3.4])
def test_a_planet_of_a_few_orbits_is_found_at_its_period(cycles):
    time = 2460000 + np.sort(np.random.default_rng(0).choice(4000, 40, replace=False)) + 0.6
    period = np.ptp(time) / cycles
    found = simulated.inferred(simulated.star(orbits=[(period, 60, 0.3, 1, 0)], time=time), most=1, noise="gaussian")
    assert found.theta.period == pytest.approx([period], rel=0.03)


def test_a_drift_is_the_first_thing_said_and_a_plain_star_has_none(fitted):
    plain = star([], 40)
    result = jaxrv.fit(jaxrv.RVData(plain.time, plain.rv + 0.03 * (plain.time - plain.time[0]), plain.error), ess=500)
    drift = result.summary()["acceleration"]
    assert drift["probability"] > 0.999 and drift["slope"]["median"] == pytest.approx(0.03, rel=0.2)
    assert "a distant companion" in result.table().splitlines()[0] and fitted.summary()["acceleration"] is None


@pytest.mark.slow
def test_an_open_orbit_is_called_open():
    (planet,) = jaxrv.fit(star([(2500, 200, 0.2, 1, 2460400)]), 1, ess=1000).summary()["planets"]
    assert planet["open"] and "open" in planet["reasons"][-1] and planet["period"]["upper"] > 2000


@pytest.mark.slow
def test_four_rows_give_the_periods_of_rejection_sampling():
    random = np.random.default_rng(3)
    data = common.simulate(random, common.nights(random, 4, 200), [(23.0, 900.0, 0.2, 1.0, 0.0)], 250.0)
    result = jaxrv.fit(data, 1)
    ours, theirs = result.posterior["period"].ravel(), sparse.rejection(result, 4)
    chance = 1.95 * np.sqrt(1 / len(theirs) + 1 / result.summary()["min_ess"])  # once in a thousand
    assert stats.ks_2samp(ours, theirs).statistic < chance < stats.ks_2samp(2 * ours, theirs).statistic


@pytest.mark.slow
def test_too_few_points_is_an_answer():
    summary = jaxrv.fit(star([(20, 4, 0, 0, 0)], count=9), ess=500).summary()
    (planet,) = summary["planets"]
    assert planet["verdict"] == "doubtful" and any("Too few points" in text for text in summary["warnings"])


@pytest.mark.slow
def test_many_exposures_are_not_many_nights():
    nightly, random = star([], count=30, jitter=5), np.random.default_rng(1)
    time = np.repeat(nightly.time, 20) + np.tile(np.arange(20) / 100, 30)
    data = jaxrv.RVData(time, np.repeat(nightly.rv, 20) + random.normal(size=600), np.ones(600))
    summary = jaxrv.fit(data).summary()
    assert not summary["planets"] and [term["name"] for term in summary["terms"]] == ["nightly"]
    summary = jaxrv.fit(data, model=jaxrv.Model(noise="gaussian")).summary()
    assert not summary["planets"] and "count as 30" in " ".join(summary["notes"])


def doubts(data, *orbits):
    problem = Problem(data, jaxrv.Model())
    period, k, e, omega, periastron = np.transpose(orbits)
    count = len(data.instruments)
    theta = Parameters(
        period,
        k,
        e,
        omega,
        2 * np.pi * (problem.epoch - periastron) / period,
        np.zeros(count),
        {"jitter": np.ones(count)},
    )
    return " ".join(verdicts.doubts(verdicts.signal_in(Linearised(problem, theta), len(orbits) - 1)))


ORDINARY, STRONG = (23.0, 4.0, 0.01, 0.0, 0.0), (80.0, 100.0, 0.3, 0.0, 0.0)


@pytest.mark.parametrize(
    ("period", "words"),
    [(365, "a year"), (182, "half a year"), (29.5, "lunar"), (1.003, "a day"), (80 / 3, "harmonic"), (70, "stable")],
)
def test_suspect_periods(period, words):
    orbit = (period, 3.0, *ORDINARY[2:])
    assert words in doubts(star([STRONG, orbit], 120), STRONG, orbit)


@pytest.mark.parametrize(("k", "is_crowded"), [(30.0, False), (300.0, True)])
def test_a_heavier_giant_clears_a_wider_zone(k, is_crowded):
    giant, orbit = (80.0, k, *STRONG[2:]), (80 * 1.45, 3.0, *ORDINARY[2:])
    assert ("stable" in doubts(star([giant, orbit], 120), giant, orbit)) == is_crowded


def test_an_orbit_through_the_star_is_suspect():
    orbit = (1.3, 30.0, 0.85, 0.0, 0.0)
    assert "touch" in doubts(star([orbit], 120), orbit) and "touch" not in doubts(star([STRONG], 120), STRONG)


def test_suspect_behaviour():
    noise = star([], 120)
    curve, odd = common.velocity(noise.time, *ORDINARY), np.arange(120) % 2

    def judged(signal, **extras):
        return doubts(jaxrv.RVData(noise.time, noise.rv + signal, noise.error, **extras), ORDINARY)

    assert judged(curve) == judged(curve, indicators={"fwhm": np.roll(noise.rv, 7)}) == ""
    assert "Only 1 sees" in judged(2 * curve * odd, instrument=odd)
    assert "few points" in judged(30 * (curve >= np.sort(curve)[-2]))
    assert "fwhm" in judged(curve, indicators={"fwhm": curve + np.roll(noise.rv, 7)})


@pytest.mark.parametrize(
    ("periods", "shares", "ambiguous"),
    [
        ([3.7, 1.37], [0.95, 0.05], False),
        ([3.7, 1.37], [0.75, 0.25], True),
        ([3.7, 3.71], [0.8, 0.2], False),
        ([3.7, 3.71, 3.69], [0.4, 0.3, 0.3], True),
        ([3.7, 3.71, 1.37], [0.55, 0.2, 0.25], True),
    ],
)
def test_a_cycle_across_a_gap_is_not_another_planet(periods, shares, ambiguous):
    assert verdicts.ambiguous(np.array(periods), np.array(shares)) == ambiguous


def test_the_periodogram_refits_offsets_like_least_squares():
    data = jaxrv.example()
    problem, none = Problem(data, jaxrv.Model(jitter=2)), np.empty(0)
    left = Linearised(problem, Parameters(*[none] * 5, np.zeros(2), {"jitter": np.full(2, 2.0)})).left
    scan, sd = periodogram(problem, left, problem.blind.period), np.hypot(data.error, 2)

    def misfit(*columns):
        return np.linalg.lstsq(np.transpose([*problem.members, *columns]) / sd[:, None], data.rv / sd)[1][0] / 2

    for index in (scan.gain.argmax(), 777, 15_000):
        angle = 2 * np.pi * scan.frequency[index] * data.time
        assert scan.gain[index] == pytest.approx(misfit() - misfit(np.cos(angle), np.sin(angle)), rel=2e-3)


@pytest.mark.parametrize(("most_paired", "tolerance"), [(1000, 5e-3), (0, 0.2)], ids=["all pairs", "by blocks"])
def test_the_periodogram_under_red_noise_is_generalised_least_squares(most_paired, tolerance, monkeypatch):
    monkeypatch.setattr("jaxrv.search.periodogram._MOST_PAIRED", most_paired)
    data = jaxrv.example()
    problem, noise = (
        Problem(data, jaxrv.Model(noise="red")),
        {"jitter": [2.0, 2.0], "red_amplitude": [9.0], "red_time": [40.0]},
    )
    left = Linearised(problem, Parameters.without_planets(np.zeros(2), {x: np.array(noise[x]) for x in noise})).left
    covariance = np.diag(data.error**2 + 4) + 81 * np.exp(-np.abs(data.time[:, None] - data.time) / 40)
    scan, white = periodogram(problem, left, problem.blind.period), np.linalg.inv(np.linalg.cholesky(covariance))

    def misfit(*columns):
        return np.linalg.lstsq(white @ np.transpose([*problem.members, *columns]), white @ data.rv)[1][0] / 2

    for index in (scan.gain.argmax(), 777, 15_000):
        angle = 2 * np.pi * scan.frequency[index] * data.time
        assert scan.gain[index] == pytest.approx(misfit() - misfit(np.cos(angle), np.sin(angle)), rel=tolerance)


@given(st.lists(st.integers(0, 60), min_size=9, max_size=9).filter(any))
@example([40, 0, 0, 0, 30, 30, 0, 0, 0])
def test_the_main_mode_is_never_its_own_alias(counts):
    period = np.repeat([(inner, outer) for inner in (3.0, 4.0, 5.0) for outer in (30.0, 40.0, 50.0)], counts, axis=0)
    aliases = find_aliases(period, 1000.0)
    assert (aliases.label[aliases.main] == 0).all()
    for label, column in zip(aliases.label.T, period.T, strict=True):
        assert len(set(zip(label, column, strict=True))) == len(set(column)) == label.max() + 1
        assert (np.diff(np.bincount(label)[1:]) <= 0).all()


@pytest.mark.parametrize(("secure", "k"), [(np.full(10, 3.15), 1.8), (np.geomspace(6000, 20_000, 10), 80.0)])
def test_a_secure_planet_keeps_its_label_while_a_doubtful_signal_roams(secure, k):
    problem = Problem(star([]), jaxrv.Model(noise="gaussian"))
    draws = prior_sample(problem, 2, 10, np.random.default_rng(0))
    periods = np.column_stack([[67.0] * 8 + [0.76, 90_000.0], secure])
    draws = draws._replace(period=periods, k=np.tile([2.0, k], (10, 1)))
    anchors = labels.anchors_at(problem, draws.take([4, *range(10)]))
    np.testing.assert_array_equal(labels.relabel(anchors, draws.pick([1, 0])).period, periods)
