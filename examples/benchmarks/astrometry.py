"""Masses from astrometry: real systems, calibration on simulated ones, false claims, and speed."""

import csv
import functools
import json
import subprocess
import tempfile
from pathlib import Path

import common
import numpy as np
import simulations
import speed
from calibration import report_ranks

import jaxrv
from jaxrv.orbits import sky

IN_JUPITERS = {"MJup": 1.0, "Msun": 1 / simulations.JUPITER}


def files_of(folder):
    """Gaia's epochs where there are any, and otherwise the proper motions and the images."""
    return sorted(folder.glob("dr4*")) or [folder / "hgca.csv", *folder.glob("relative*")]


def _system(job):
    folder, answers = job
    star, mass = (next(row for row in answers if row["quantity"] == name) for name in ("star_mass", "mass"))
    data = jaxrv.read(folder / "rv.csv", astrometry=files_of(folder))
    seconds, result = common.timed(jaxrv.fit, data, star_mass=(float(star["value"]), float(star["err_plus"] or 0.02)))
    summary, published = result.summary(), float(mass["value"]) * IN_JUPITERS[mass["unit"]]
    ours = max(
        summary["planets"], key=lambda each: (each["moves_the_star"], -abs(np.log(each["mass"]["median"] / published)))
    )
    shown = {
        name: (ours[name]["median"], (ours[name]["upper"] - ours[name]["lower"]) / 2)
        for name in ("mass", "inclination", "node")
    }
    distance = (shown["mass"][0] - published) / np.hypot(
        shown["mass"][1], float(mass["err_plus"]) * IN_JUPITERS[mass["unit"]]
    )
    print(
        f"{folder.name}: {seconds:.0f} s, converged {summary['converged']}, {ours['verdict']}",
        *(f"{name} {value:.5g} +/- {error:.2g}" for name, (value, error) in shown.items()),
        f"mirror {ours.get('mirror_probability', 0):.2f}; {distance:+.1f} sigma from the published {published:.4g}",
        *(f"\n    {text}" for text in summary["warnings"]),
        sep="; ",
        flush=True,
    )


def systems(data):
    """Fifteen real systems, blind. Masses are in Jupiters."""
    with (data / "astrometry/answers.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    names = dict.fromkeys(row["system"] for row in rows)
    common.each(_system, [(data / "astrometry" / x, [row for row in rows if row["system"] == x]) for x in names])


@functools.cache
def _real_scans(data):
    """Give the scans of HD 4747 by Hipparcos and by Gaia, and those of three stars with epochs."""
    folder = data / "astrometry"
    found = jaxrv.read(folder / "HD4747/rv.csv", astrometry=[folder / "HD4747" / x for x in ("hgca.csv", "scans")])
    scans = [found.astrometry.hipparcos_scans, found.astrometry.gaia_scans]
    scans += [jaxrv.read(astrometry=path).astrometry.epochs for path in sorted(folder.glob("*/dr4_prerelease.csv"))]
    return [(each.time, each.angle, each.parallax_factor) for each in scans]


def _third_release(scans, random):
    """Cut real scans to Gaia's third release, and turn them as for another place on the sky."""
    time, angle, factor = (each[scans[0] < 2457902.1] for each in scans)
    return time, angle + random.uniform(0, 2 * np.pi), factor


def _ranks(data, seed):
    random, (hipparcos, gaia, *epochs) = np.random.default_rng([26, seed]), _real_scans(data)
    period = np.exp(random.uniform(*np.log((1000, 4000) if seed % 2 else (100, 1500))))
    companion = simulations.random_companion(random, period, 1.0, random.beta(1, 2) * 0.8)
    # The fit's prior is log-uniform in K and isotropic.
    k, star_mass = np.exp(random.uniform(np.log(15), np.log(150))), random.normal(1.0, 0.05)
    for _ in range(20):
        companion = companion._replace(mass=companion.mass * k / companion.orbit(star_mass)[1])
    star = simulations.Star(star_mass, random.uniform(15, 50), (companion,))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        common.write(star.velocities(random, common.nights(random, 50, 5000) - 5000), folder / "rv.csv")
        if seed % 2:
            scans = _third_release(hipparcos, random), _third_release([gaia, *epochs][seed // 2 % 4], random)
            simulations.write_rows(folder / "sky", simulations.catalogue_row(random, star, *scans))
        else:
            simulations.write_epochs(random, star, epochs[seed % 3], folder / "sky")
        found = jaxrv.read(folder / "rv.csv", astrometry=folder / "sky")
    result = jaxrv.fit(found, 1, noise="gaussian", star_mass=(1.0, 0.05), ess=500, seed=seed)
    truth = {"mass": companion.mass, "inclination": np.degrees(companion.inclination)}
    summary = result.summary()
    flags = (
        summary["converged"],
        summary["planets"][0]["moves_the_star"],
        any("disagree" in x for x in summary["warnings"]),
    )
    return *(np.mean(result.posterior[name] < value) for name, value in truth.items()), *flags


def _calibration(data, seeds):
    found = np.array(common.each(functools.partial(_ranks, data), seeds))
    print("{:.0f} converged, {:.0f} move the star, {:.0f} said to disagree".format(*found[:, 2:].sum(0)))
    report_ranks(("mass", "inclination"), found)


def motion_ranks(data):
    """100 simulated stars with proper motions, made on four stars' real scans and fitted without their dates."""
    _calibration(data, range(1, 200, 2))


def epoch_ranks(data):
    """100 simulated stars with Gaia's epochs, on real scans."""
    _calibration(data, range(0, 200, 2))


def _claims(data, seed):
    random = np.random.default_rng([260, seed])
    star = simulations.Star(1.0, np.exp(random.uniform(0, 4.5)), motion=random.normal(0, 100, 2))
    with tempfile.TemporaryDirectory() as name:
        scans, jitter = _real_scans(data)[2 + seed % 3], random.uniform(0, 0.15)
        found = jaxrv.read(astrometry=simulations.write_epochs(random, star, scans, Path(name) / "sky", jitter=jitter))
    summary = jaxrv.fit(found, star_mass=(1.0, 0.05), ess=200, seed=seed).summary()
    return sum(each["verdict"] == "companion" for each in summary["planets"]), len(summary["planets"])


def single_stars(data):
    """200 single stars on real scans, searched blind with no velocities."""
    print(
        "{} claims, and {} signals fitted".format(*np.sum(common.each(functools.partial(_claims, data), range(200)), 0))
    )


def _warm_seconds(job):
    files, astrometry, mass = job
    found = jaxrv.read(files, astrometry=astrometry)
    return [common.timed(jaxrv.fit, found, star_mass=mass)[0] for _ in range(2)][1]


def seconds(data):
    """A fit's time on one core once compiled, over kima's on HIP 88048; and the command's memory."""
    kima, folder = speed.kima_seconds(data), data / "astrometry"
    jobs = {
        "HD 4747": ([folder / "HD4747/rv.csv"], files_of(folder / "HD4747"), (0.82, 0.04)),
        "Gaia-4, with no velocities": ([], files_of(folder / "Gaia4"), (0.64, 0.02)),
    }
    for name, own in zip(jobs, common.each(_warm_seconds, jobs.values()), strict=True):
        print(f"{name}: {own:.1f} s, which is {own / kima:.2f} of kima's {kima:.1f} s")
    options = [f"--astrometry={each}" for each in jobs["HD 4747"][1]]
    with tempfile.TemporaryDirectory() as out:
        memory = common.command("fit", folder / "HD4747/rv.csv", *options, "--star-mass=0.82,0.04", "--out", out)[1]
    print(f"The command on HD 4747 takes {memory:.2f} GB")


_ORBITIZE = """
import json, sys
import numpy as np
from orbitize import kepler
a, e, i, omega, node, tau, parallax, mass, *time = json.loads(sys.argv[1])
east, north, _ = kepler.calc_orbit(np.array(time), a, e, i, omega, node, tau, parallax, mass, tau_ref_epoch=0)
print(json.dumps([east.tolist(), north.tolist()]))
"""


def tracks(_):
    """A companion's place by orbitize, which has the companion's omega, and our node."""
    random, time = np.random.default_rng(0), np.linspace(0, 20_000, 50)
    for _ in range(3):
        own = simulations.random_companion(random, *random.uniform((500, 1, 0), (9000, 300, 0.9)))
        period, k, e, omega, periastron = own.orbit(0.9)
        orbit = period, k, e, omega, -2 * np.pi * periastron / period, own.inclination, own.node
        system = sky.System(sky.Orbits._make(np.reshape(orbit, (-1, 1, 1))), np.array([[0.9]]), np.array([[40.0]]))
        theirs = own.sizes(0.9)[0], e, own.inclination, omega + np.pi, own.node, periastron / period % 1, 40.0
        arguments = json.dumps([*theirs, 0.9 + own.mass * simulations.JUPITER, *time])
        found = json.loads(subprocess.check_output([speed.peers_python(), "-c", _ORBITIZE, arguments]))
        difference = np.abs(system.places(time)[0, 0] - found).max() / np.ptp(found)
        print(f"The greatest difference is {difference:.1e} of the orbit's size")


if __name__ == "__main__":
    common.main(__doc__, systems, motion_ranks, epoch_ranks, single_stars, seconds, tracks)
