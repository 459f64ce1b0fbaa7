"""Double-lined binaries and interacting planets: real systems, and speed beside emcee with REBOUND, and jnkepler."""

import csv
import tempfile
from pathlib import Path

import common
import numpy as np
import speed

import jaxrv


def _answers(path):
    with path.open() as stream:
        return list(csv.DictReader(stream))


def double_lined(data):
    """Each against its published orbit, and its whole warm command over kima's time."""
    kima, out = speed.kima_seconds(data), Path(speed.SCRATCH.name, "pair")
    for row in (row for row in _answers(data / "binaries/answers.csv") if row["K2"]):
        line = "fit", data / f"binaries/{row['star']}.csv", "--no-report", "--out", out
        _, (seconds, _) = (common.command(*line, cores=speed.CORES[:1]) for _ in range(2))
        orbits, found = jaxrv.load(out).summary()["planets"], []
        (own,) = (orbit for orbit in orbits if "k2" in orbit)
        for name, title in (("period", "P"), ("k", "K1"), ("k2", "K2"), ("e", "e")):
            error = np.hypot((own[name]["upper"] - own[name]["lower"]) / 2, float(row[f"{title}_err"] or 0))
            found.append(f"{title} {(own[name]['median'] - float(row[title])) / error:+.1f}")
        further = [f"{each['period']['median']:.4g} d {each['verdict']}" for each in orbits if each is not own]
        print(row["star"], "sigmas:", *found, f"| {seconds / kima:.2f} of kima's {kima:.0f} s |", *further, flush=True)


def _integrated(job):
    file, star_mass = job
    seconds, result = common.timed(jaxrv.fit, jaxrv.read(file), dynamics="n-body", star_mass=star_mass)
    summary, tilt = result.summary(), np.quantile(result.posterior["inclination"], [0.16, 0.5, 0.84])
    own = summary["dynamics"]
    print(
        f"{file.stem}: rms {own['rms']:.2f} against {own['keplerian_rms']:.2f}; "
        f"ln Z gains {own['log_evidence']['value'] - own['keplerian_log_evidence']['value']:.1f}; i {tilt.round()}; "
        f"masses {np.median(result.posterior['mass'], (0, 1)).round(3)}; {own['survival']['share']:.0%} survive; "
        f"converged {summary['converged']} in {seconds:.0f} s",
        flush=True,
    )


def interacting(data):
    """Blind N-body fits, each on one core, beside Keplerian fits of as many planets."""
    rows = _answers(data / "interacting/answers.csv")
    common.each(_integrated, {(data / row["data_file"], float(row["star_mass"])): None for row in rows})


def rates(_):
    """On a simulated resonant pair: effective samples a second, and one likelihood and one gradient."""
    data, *_ = common.resonant_pair(np.random.default_rng(0))
    options = {"dynamics": "n-body", "star_mass": 0.5}
    result = jaxrv.fit(data, 2, noise="gaussian", **options)
    result.save(folder := tempfile.mkdtemp(dir=speed.SCRATCH.name))
    problem, some = result.fitted.problem, result.fitted.some(48)
    starts = np.column_stack([*some.orbits.values(), some.linear[:, :2], some.noise["jitter"]])
    job = {"time": problem.time, "rv": problem.rv, "variance": problem.variance, "starts": starts}
    job = {name: values.tolist() for name, values in job.items()} | {"result": folder, "process": {}, "star_mass": 0.5}
    theirs = speed.run(speed.peers_python(), "dynamics_peers.py", "emcee", job, steps=4000)
    times = max(jaxrv.autocorrelation_time(x[..., None]).max() for x in theirs.values() if x.ndim == 2)
    print(f"emcee with WHFast: {speed.rate(theirs):.2f}/s, chains of {len(theirs['k1']) / times:.0f} tau")
    peer = speed.run(speed.peers_python(), "dynamics_peers.py", "jnkepler", job)
    for python in speed.PYTHONS:
        ours = speed.run(python, "ours.py", "fit", job, ess=20_000, **options)
        print(f"{python}: {speed.rate(ours):.0f}/s, {speed.rate(ours) / speed.rate(theirs):.0f} times")
        ours = speed.run(python, "ours.py", "n_body", job)
        print(*(f"  {name}: {1e6 * ours[name]:.0f} us, and jnkepler {1e6 * peer[name]:.0f}" for name in ours), sep="\n")


if __name__ == "__main__":
    common.main(__doc__, double_lined, interacting, rates)
