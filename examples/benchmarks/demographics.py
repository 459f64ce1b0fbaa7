"""Occurrence, learnt priors and joint models, against published values and against simulated surveys."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import speed
import surveys

import jaxrv
from jaxrv import population
from jaxrv.population import archive, census, rates
from jaxrv.population.region import Region

# For 100 stars, with errors: Fulton et al. (2021), as a density in ln a; and slopes from the catalogue's medians.
CURVE = {0.1: (1.3, 0.4), 0.3: (2.8, 0.5), 1: (6.1, 0.8), 3: (9.4, 1.4), 10: (6.5, 1.7), 30: (2.7, 1.6)}
SLOPES = {"feh": (1.64, 0.23), "star_mass": (0.78, 0.31)}
ONE_CORE = sorted(os.sched_getaffinity(0))[:1]


def _run(tables, *options):
    """Give the occurrence from these three tables, with the command's seconds and memory on one core."""
    files = [part for pair in zip(("--planets", "--stars", "--completeness"), tables, strict=True) for part in pair]
    with tempfile.TemporaryDirectory() as out:
        cost = common.command("population", *files, "--of", "occurrence", *options, "--out", out, cores=ONE_CORE)
        return json.loads(Path(out, "occurrence.json").read_text()), *cost


def distances(summary):
    """Give our value and its distance from each published one, in both errors together."""
    along = np.log([each["a"] for each in summary["curve"]])
    ends = {end: [100 * each["density"][end] for each in summary["curve"]] for end in ("lower", "median", "upper")}
    ours = {a: {end: np.interp(np.log(a), along, own) for end, own in ends.items()} for a in CURVE} | summary["slopes"]
    for name, (theirs, error) in (CURVE | SLOPES).items():
        median, nearer = ours[name]["median"], ours[name]["lower" if ours[name]["median"] > theirs else "upper"]
        yield name, ours[name], (median - theirs) / np.hypot(error, median - nearer)


def legacy(data):
    """The California Legacy Survey's catalogue, against Fulton et al. (2021)."""
    tables = [data / f"legacy_catalogue/{name}.csv" for name in ("planets", "stars", "completeness")]
    summary, seconds, _ = _run(tables, "--a", "0.1,32", "--m-sin-i", "30,6000", "--by", "feh,star_mass")
    print(f"rate {summary['rate']}; {seconds:.1f} s, {seconds / speed.kima_seconds(data):.2f} of kima's time")
    for name, ours, distance in distances(summary):
        print(name, *(f"{ours[end]:.2f}" for end in ("median", "lower", "upper")), f"{distance:+.1f} sigma")


def _report(found):
    for label, own in zip(("with the selection term", "without it"), zip(*found, strict=True), strict=True):
        ranks = {name: np.array([each[name] for each in own]) for name in own[0]}
        covers = {name: [np.sum(abs(x - 0.5) < level / 2) for level in (0.68, 0.95)] for name, x in ranks.items()}
        print(f"{label}, of {len(own)}:", *(f"{name} {a}, {b};" for name, (a, b) in covers.items()), flush=True)
        print("  mean ranks:", *(f"{x.mean():.2f}" for x in ranks.values()))


def _ranks_of_tables(seed):
    found, truth = [], surveys.Truth()
    for selected in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            tables = surveys.catalogue(np.random.default_rng([3, seed]), 500, truth, folder, selected)
            found.append(population.occurrence(population.Catalogue(*tables), **truth.ranges, by=["feh"]))
    return [surveys.ranks(each, truth) for each in found]


def catalogues(_):
    """In how many of 100 simulated catalogues, of 500 stars each, the 68% and the 95% intervals hold the truth."""
    _report(common.each(_ranks_of_tables, range(100)))


def _ranks_of_fits(seed):
    truth, results = surveys.Truth(), []
    for data, mass, feh in surveys.stars(np.random.default_rng([4, seed]), 50, truth):
        results.append(jaxrv.fit(data, star_mass=mass, ess=300, evidence_error=0.15))
        results[-1].fitted.properties = {"feh": feh}
    seen = census.census_of(results, Region(truth.ranges), None, 1000, 40, False)
    print(seed, len(seen.signals), "signals", file=sys.stderr, flush=True)
    return [
        surveys.ranks(rates.fitted(each, ["feh"]), truth) for each in (seen, seen._replace(found=1 + 0 * seen.found))
    ]


def blind_surveys(_):
    """The same for 30 surveys of 50 simulated stars, each fitted blind with the default noise."""
    _report(common.each(_ranks_of_fits, range(30)))


def size(_):
    """The command on simulated catalogues of 1000 and 10,000 stars."""
    truth = surveys.Truth()
    ranges = [x for name, (low, high) in truth.ranges.items() for x in (f"--{name.replace('_', '-')}", f"{low},{high}")]
    for count in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            tables = surveys.catalogue(np.random.default_rng(0), count, truth, folder)
            summary, seconds, memory = _run(tables, *ranges, "--by", "feh")
        print(f"{count} stars: {seconds:.1f} s, {memory:.2f} GB; rate {summary['rate']}; {summary['converged']}")


def _surveyed(stars, out, *options):
    common.command("survey", stars, "--out", out, "--no-report", *options)
    return sorted(path.parent for path in Path(out).glob("*/posterior.nc"))


def _gain(job):
    """Give the gains in ln evidence: summed over the numbers of planets, and for the fit's own number."""
    result, found = jaxrv.load(job[0]), []
    for priors in (None, jaxrv.read_model(job[1])):
        scores = np.array([count.score for count in archive.weighed_again(result, priors)])[:, None]
        odds = np.array([priors.planet_odds if priors else 0.5])
        own = min(len(result.summary()["planets"]), len(scores) - 1)
        found.append([archive.over_all_numbers(scores, np.arange(len(scores)), odds).item(), scores[own].item()])
    return np.diff(found, axis=0)[0]


def _judged(data, name, folders, learnt):
    """Compare the evidences of these results under both priors, and score blind fits under each."""
    gains, source = np.array(common.each(_gain, [(folder, learnt) for folder in folders])), data / "archives" / name
    errors = gains.std(0) / np.sqrt(len(gains))
    print(f"{name}: {len(gains)} stars gain {gains.mean(0).round(2)} +/- {errors.round(2)}")
    for label, options in (("default", None), ("learnt", ("--config", learnt))):
        out, stars = Path(f"{name}-{label}"), Path(f"{name}-stars")
        for each in (out, stars):
            each.mkdir(exist_ok=True)
        for folder in folders:
            file = next((source / "rv").glob(f"{folder.name}.*"))
            link, target = (stars / file.name, file) if options else (out / folder.name, folder.absolute())
            if not link.exists():
                link.symlink_to(target)
        if options:
            _surveyed(stars, out, *options)
        line = [sys.executable, data.parent / "tools/score_archive.py", out, source, "--verbose"]
        scored = subprocess.run(line, capture_output=True, text=True).stdout.splitlines()
        ours = {folder.name for folder in folders}
        print(
            label, *(text for text in scored if text.split()[0] in ours or "finished" in text), sep="\n  ", flush=True
        )


def learnt_priors(data):
    """Priors from every other HARPS star, judged on the rest and on the published tables. It writes in this folder."""
    harps = _surveyed(data / "archives/harps/rv", "harps-results")
    found = population.priors(map(jaxrv.load, harps[::2]))
    Path("learnt.toml").write_text(found.toml())
    print(found.toml(), found.diagnostics)
    _judged(data, "harps", harps[1::2], "learnt.toml")
    _judged(data, "literature", _surveyed(data / "archives/literature/rv", "literature-results"), "learnt.toml")


def numpyro_block(data):
    """The first ten HARPS stars with a companion, in one NumPyro model of their e, under NUTS's defaults."""
    import jax
    import numpyro
    from numpyro import diagnostics, distributions, infer

    results = map(jaxrv.load, _surveyed(data / "archives/harps/rv", "harps-results"))
    results = [x for x in results if any(each["verdict"] == "companion" for each in x.summary()["planets"])][:10]

    def model():
        a, b = (numpyro.sample(name, distributions.LogUniform(0.1, 50.0)) for name in "ab")
        orbits = population.orbits(results)
        numpyro.factor("e", distributions.Beta(a, b).log_prob(orbits["e"]).sum() - orbits.log_prior("e"))

    sampler = infer.MCMC(infer.NUTS(model), num_warmup=500, num_samples=500, progress_bar=False)
    seconds, _ = common.timed(sampler.run, jax.random.key(0), extra_fields=("num_steps", "diverging"))
    draws, extra = sampler.get_samples(), sampler.get_extra_fields()
    print(f"{seconds:.0f} s; {extra['num_steps'].mean():.0f} steps a draw; {extra['diverging'].sum()} divergences")
    for name in ("a", "b", "orbits_period", "orbits_k", "orbits_e"):
        sizes = diagnostics.effective_sample_size(np.asarray(draws[name], float)[None])
        print(name, f"has effective sample sizes of {sizes.min():.0f} and up; median {np.median(sizes):.0f}")


if __name__ == "__main__":
    common.main(__doc__, legacy, catalogues, blind_surveys, size, learnt_priors, numpyro_block)
