"""Real stars and the evidence challenge, against published values and independent calculations."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import common
import numpy as np
import speed
from scipy.special import softmax

import jaxrv

sys.path.insert(0, str(Path(__file__).parents[1]))
from evidence_challenge import evidences
from reproduce_hou2012 import compare

PAPER = {"HIP 36616": "paper/hip36616.txt", "HIP 88048": "paper/hip88048.vels"}


def _worst(job):
    star, file, method, seed = job
    seconds, result = common.timed(jaxrv.fit, jaxrv.read(file), 2, noise="gaussian", method=method, seed=seed)
    return (
        max(abs(ours - theirs) / sigma for _, ours, _, theirs, sigma in compare(star, result)),
        result.summary()["converged"],
        seconds,
    )


def _seeds(data, method):
    for star, file in PAPER.items():
        worst, converged, seconds = np.transpose(
            common.each(_worst, [(star, data / file, method, seed) for seed in range(10)])
        )
        print(
            f"{star}: {np.sum(worst < 3)} of 10 within 3 sigma (worst {worst.max():.2f}), "
            f"{converged.sum():.0f} converged, {np.median(seconds):.0f} s",
            flush=True,
        )


def paper_auto(data):
    """The paper's stars, blind, for 10 seeds, by our method."""
    _seeds(data, "auto")


def paper_hou2012(data):
    """The same by the paper's method."""
    _seeds(data, "hou2012")


def survey(data):
    """The California Legacy Survey's stars, scored against its catalogue, in ./survey-results."""
    kima = speed.kima_seconds(data)
    whole, memory = common.command("survey", data / "survey/rv", "--out", "survey-results", "--no-report")
    subprocess.run([sys.executable, data.parent / "tools/score_survey.py", "survey-results", "--verbose"], check=True)
    folders = [path.parent for path in Path("survey-results").glob("*/survey.json")]
    seconds = [json.loads((folder / "survey.json").read_text())["outcome"]["seconds"] for folder in folders]
    size = np.mean([sum(file.stat().st_size for file in folder.iterdir()) for folder in folders]) / 1e6
    print(
        f"{whole:.0f} s in all, {memory:.2f} GB at most for a worker, and {size:.1f} MB stored for a star.",
        f"Seconds on one core, and over kima's {kima:.0f}:",
        *(f"{of.__name__} {of(seconds):.1f}, {of(seconds) / kima:.2f};" for of in (np.median, np.mean, max)),
    )


def _scored(data, archive):
    out = Path(f"{archive.name}-results")
    _, memory = common.command("survey", archive / "rv", "--out", out, "--no-report")
    subprocess.run([sys.executable, data.parent / "tools/score_archive.py", out, archive, "--verbose"], check=True)
    seconds = [json.loads(path.read_text())["outcome"]["seconds"] for path in out.glob("*/survey.json")]
    shown = (f"{of.__name__} {of(seconds):.2f} s" for of in (np.median, np.mean, max))
    print(f"{archive.name}:", *shown, f"{memory:.2f} GB", sep="; ", flush=True)


def archives(data):
    """Raw archives, blind; the HARPS stars also with injected planets."""
    harps, injected = data / "archives/harps", Path("injected")
    subprocess.run(
        [sys.executable, data.parent / "tools/inject_planets.py", harps, injected, "--seed", "0"], check=True
    )
    print(f"kima: {speed.kima_seconds(data):.1f} s")
    for archive in (harps, injected, data / "archives/activity", data / "archives/literature"):
        _scored(data, archive)


def _weighed(job):
    file, rows = job
    transits = [(float(row["P"]), float(row["t_conjunction"])) for row in rows]
    seconds, result = common.timed(jaxrv.fit, jaxrv.read(file), transits=transits)
    summary, pairs = result.summary(), []
    for row in rows:
        ours = min(summary["planets"], key=lambda each: abs(each["period"]["median"] - float(row["P"])))
        k, error = ours["k"]["median"], (ours["k"]["upper"] - ours["k"]["lower"]) / 2
        pairs += (
            [(abs(k - float(row["K"])) / np.hypot(error, float(row["K_err"])), error / float(row["K_err"]))]
            if row["K"]
            else []
        )
        print(
            row["star"],
            row["planet"],
            f"{k:.2f} +/- {error:.2f} against {row['K']} +/- {row['K_err']}",
            ours["verdict"],
            flush=True,
        )
    return seconds, summary["converged"], pairs


def transiting(data):
    """Ten stars, given only their ephemerides, against the published K."""
    with (data / "transiting/answers.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["transits"] == "1"]
    stars = {row["star"]: [each for each in rows if each["star"] == row["star"]] for row in rows}
    jobs = [(data / f"transiting/{name}.csv", own) for name, own in stars.items()]
    seconds, converged, pairs = zip(*common.each(_weighed, jobs), strict=True)
    distance, ratio = np.transpose([pair for own in pairs for pair in own])
    print(f"{sum(converged)} converged; {np.sum(distance < 2)} of {len(distance)} within 2 sigma", end="; ")
    print(f"median error {np.median(ratio):.2f} of the published", end="; ")
    print(f"median {np.median(seconds):.0f} s, slowest {max(seconds):.0f} s")


def _signals(file):
    summary = jaxrv.fit(jaxrv.read(file), noise="gaussian").summary()
    periods = [f"{each['period']['median']:.5g}{'?' * (each['verdict'] == 'doubtful')}" for each in summary["planets"]]
    aliases = [
        f"{alias['period']:.5g} ({alias['probability']:.1%})"
        for each in summary["planets"]
        for alias in each["aliases"][:1]
    ]
    print(file.stem, *periods, "| aliases:", *aliases, "| converged:", summary["converged"], flush=True)


def classics(data):
    """Well-known systems, blind, under white noise. A question mark is a doubtful signal."""
    names = "muAra 55Cnc_2008 HD10180 HD82943 HD40307 HD69830 HD45364 HD80606 HD20782 51Peg"
    common.each(_signals, [data / f"classics/{name}.csv" for name in names.split()])


def _evidences(job):
    return list(evidences(*job).values())


def challenge(data):
    """log10 Z less the long variational entry's, with the scatter over 3 seeds and our stated error."""
    with (data / "eprv3/evidence.csv").open() as stream:
        published = {(int(row["dataset"]), row["prior"], int(row["n_planets"])): row for row in csv.DictReader(stream)}
    cases = [(dataset, prior) for dataset in (1, 2, 3) for prior in ("narrow", "broad")]
    jobs = [
        (
            data / f"eprv3/rvs_000{dataset}.txt",
            prior == "narrow" and data / f"eprv3/prior_bounds_000{dataset}.txt",
            seed,
        )
        for dataset, prior in cases
        for seed in range(3)
    ]
    for case, runs in zip(cases, np.reshape(common.each(_evidences, jobs), (6, 3, 4, 2)), strict=True):
        for planets, (values, errors) in enumerate(runs.transpose(1, 2, 0)):
            row = published[(*case, planets)]
            allowed = {0: 0.02, 1: 0.05 * (case[1] == "narrow")}.get(planets) or max(0.3, 1.5 * float(row["spread"]))
            off = values.mean() - float(row["vb_is_long"])
            print(
                *case,
                planets,
                f"{off:+.3f} (allowed {allowed:.2f}), scatter {values.std(ddof=1):.3f}, stated {errors.mean():.3f}",
            )


def _blind_evidences(job):
    file, seed = job
    return [each.value for each in jaxrv.evidences(jaxrv.read(file), 3, seed=seed)]


def seeds(data):
    """How far two seeds differ in log10 Z for 0 to 3 planets, on the challenge's sets under inferred noise."""
    jobs = [(data / f"eprv3/rvs_000{dataset}.txt", seed) for dataset in (1, 2, 3) for seed in (0, 1)]
    print((np.ptp(np.reshape(common.each(_blind_evidences, jobs), (3, 2, 4)), axis=1) / np.log(10)).round(3))


def open_orbit(data):
    """The outer period on the first half of HIP 88048, by seed, and by importance sampling in plain NumPy."""
    whole, levels = jaxrv.read(data / PAPER["HIP 88048"]), [0.025, 0.16, 0.5, 0.84, 0.975]
    half = whole[: len(whole) // 2]
    for seed in range(3):
        result = jaxrv.fit(half, 2, model=jaxrv.Model(nights="independent", noise="gaussian"), seed=seed)
        print(
            f"seed {seed}:",
            np.quantile(result.posterior["period"][..., 1], levels).round(),
            result.summary()["converged"],
        )
    period, weight = _importance_sample(half, result)
    print(
        "independent:",
        np.quantile(period, levels, weights=weight, method="inverted_cdf").round(),
        f"from {1 / (weight @ weight):.0f} effective draws",
    )


def _importance_sample(data, result):
    """The outer orbit's period, e and phase come from their priors; the well-known inner orbit and the jitter
    from a wide Student-t; the linear parameters from their conditional Gaussian."""
    from scipy import stats

    from jaxrv.model.config import choice_from

    random, draws, stored = np.random.default_rng(0), result.posterior, result.fitted.record.priors
    prior = {
        name: choice_from(entry)
        for name, entry in (stored["search"] | {"offset": stored["linear"][0], "jitter": stored["noise"][0]}).items()
    }
    known = np.array([draws[name][..., 0].ravel() for name in ("period", "e", "t_periastron", "jitter")])
    near = stats.multivariate_t(known.mean(1), 1.2 * np.cov(known), df=8, seed=random)
    periods, log_weights, count = [], [], 2000
    for _ in range(200):
        inner = near.rvs(count)
        period, e = (
            prior["period"].within(1000, np.inf).quantile(random.random(count)),
            prior["e"].quantile(random.random(count)),
        )
        orbits = [(inner[:, 0], np.clip(inner[:, 1], 0, 0.99), inner[:, 2]), (period, e, period * random.random(count))]
        curves = [
            common.velocity(data.time, p[:, None], 1, e[:, None], omega, t[:, None])
            for p, e, t in orbits
            for omega in (0, np.pi / 2)
        ]
        sd = np.hypot(data.error, inner[:, 3:])
        basis, triangle = np.linalg.qr(np.stack([*curves, 1 + 0 * sd], -1) / sd[..., None])
        seen = (basis * (data.rv / sd)[..., None]).sum(1)
        linear = np.linalg.solve(triangle, (seen + random.normal(size=seen.shape))[..., None])[..., 0]
        total = (
            ((seen**2).sum(1) - ((data.rv / sd) ** 2).sum(1)) / 2 - np.log(sd).sum(1) - np.linalg.slogdet(triangle)[1]
        )
        total += sum(prior["k"].log_density(k) - np.log(k) for k in np.hypot(linear[:, 0:4:2], linear[:, 1:4:2]).T)
        total += sum(
            prior[name].log_density(x)
            for name, x in zip(("period", "e", "jitter", "offset"), (*inner.T[[0, 1, 3]], linear[:, 4]), strict=True)
        )
        periods.append(period)
        log_weights.append(total - np.log(inner[:, 0]) - near.logpdf(inner))
    return np.concatenate(periods), softmax(np.concatenate(log_weights))


def activity(data):
    """CoRoT-7, blind, under each Gaussian process. Its planets are at 0.854 and 3.70 d, and it rotates in 23 d."""
    for noise in ("rotation", "quasi-periodic"):
        seconds, result = common.timed(
            jaxrv.fit, jaxrv.read(data / "classics/CoRoT-7.csv"), model=jaxrv.Model(noise=noise)
        )
        summary = result.summary()
        signals = [f"{each['period']['median']:.4g} d ({each['verdict']})" for each in summary["planets"]]
        print(
            noise,
            *signals,
            f"rotation {summary['noise']['rotation']['median']:.1f} d",
            summary["converged"],
            f"{seconds:.0f} s",
            sep="; ",
            flush=True,
        )


if __name__ == "__main__":
    real = paper_auto, paper_hou2012, survey, archives, transiting, classics, open_orbit, activity
    common.main(__doc__, *real, challenge, seeds)
