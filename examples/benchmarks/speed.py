"""jaxrv beside RadVel, emcee, kima and NumPyro's NUTS, as ratios, each on one core (and a GPU if JAX has one).

The peers are installed once, in an environment of their own; JAXRV_PEERS names its Python if you have one.
JAXRV_PYTHONS lists the Pythons under which to measure jaxrv, separated by colons.
"""

import dataclasses
import itertools
import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path
from time import perf_counter

import common
import gpu
import numpy as np
import platformdirs

import jaxrv
from jaxrv.priors import Uniform
from jaxrv.sampling.diagnostics import diagnose

CORES, HERE = sorted(os.sched_getaffinity(0)), Path(__file__).parent
PYTHONS = os.environ.get("JAXRV_PYTHONS", sys.executable).split(":")
PEERS = ("radvel", "kima", "emcee", "numpyro", "jaxoplanet", "spleaf", "celerite2", "rebound", "jnkepler", "orbitize")
PEERS += ("juliet", "dynesty", "setuptools")
NOTEBOOK_STARS = ("HD131653", "HD83443", "HD78429", "HD215497", "HD20003", "GJ581")
SCRATCH = tempfile.TemporaryDirectory()
PROCESS = {"amp": "amplitude", "per": "rotation", "explength": "decay", "perlength": "smoothness"}
BOUNDS = {
    "per": (1, 1e5),
    "k": (0, 5e4),
    "jit": (0, 100),
    "gp_amp": (0, 50),
    "gp_per": (15, 35),
    "gp_explength": (10, 100),
    "gp_perlength": (0.2, 1.5),
}


def peers_python():
    folder = Path(platformdirs.user_cache_dir("jaxrv-peers"))
    ready = folder / "-".join(PEERS)
    if "JAXRV_PEERS" not in os.environ and not ready.exists():
        venv.create(folder, with_pip=True)
        subprocess.run([folder / "bin/pip", "install", *PEERS], check=True)
        ready.touch()
    return os.environ.get("JAXRV_PEERS", folder / "bin/python")


def problem(data, planets, *, fixed=(), known=(), process=False):
    """One posterior for all samplers: flat priors in RadVel's basis, and every row as it is."""
    flat = jaxrv.Planet(period=Uniform(*BOUNDS["per"]), k=Uniform(*BOUNDS["k"]), e=Uniform(0, 0.99))
    own = {name: Uniform(*BOUNDS[f"gp_{key}"]) for key, name in PROCESS.items()}
    noise = {"noise": "quasi-periodic", "noise_priors": own} if process else {"noise": "gaussian"}
    listed = [dataclasses.replace(flat, **each) for each in known]
    result = jaxrv.fit(
        data,
        planets,
        model=jaxrv.Model(planets=listed, search=flat, jitter=Uniform(*BOUNDS["jit"]), nights="independent", **noise),
    )
    result.save(folder := tempfile.mkdtemp(dir=SCRATCH.name))
    job = {name: getattr(data, name).tolist() for name in ("time", "rv", "error", "instrument")}
    job |= {"best": {name: x.tolist() for name, x in result.best.items()}, "process": PROCESS if process else {}}
    return job | {"result": folder, "bounds": BOUNDS, "fixed": fixed, "eccentricities": [0.05, 0.2, 0.5, 0.9]}


def run(python, script, peer, job, cores=1, **options):
    folder = Path(tempfile.mkdtemp(dir=SCRATCH.name))
    (folder / "job.json").write_text(json.dumps(job | {"peer": peer, "options": options}))
    line = [
        "taskset",
        "-c",
        ",".join(map(str, CORES[:cores])),
        python,
        HERE / script,
        folder / "job.json",
        folder / "out.npz",
    ]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return dict(np.load(folder / "out.npz"))


def rate(run):
    """Effective samples a second of the worst parameter, by one estimator for all."""
    return min(diagnose(x).ess_bulk for x in run.values() if x.ndim == 2 and np.ptp(x) > 1e-9) / run["seconds"]


def without_strays(run):
    """A peer's walker that is stuck far from the others would spoil its rate, so it is left out."""
    chains = {name: x for name, x in run.items() if x.ndim == 2 and np.ptp(x) > 1e-9}
    near = np.all([abs(x.mean(0) - np.median(x)) < np.ptp(np.quantile(x, [0.25, 0.75])) for x in chains.values()], 0)
    kept = np.flatnonzero(near)[: near.sum() // 2 * 2]
    return {name: x[:, kept] for name, x in chains.items()} | {"seconds": run["seconds"] * len(kept) / len(near)}


def agreement(ours, theirs):
    """The worst difference of medians, in sigmas, and of widths."""
    pairs = [(ours[name.replace("per", "period")], x) for name, x in theirs.items() if name[:-1] in ("per", "k", "e")]
    pairs += [
        (ours[f"jitter{i}"], theirs[name]) for i, name in enumerate(sorted(n for n in theirs if n.startswith("jit")), 1)
    ]
    (low, middle, high), (lower, median, upper) = np.transpose(
        [[np.quantile(x, [0.16, 0.5, 0.84]) for x in pair] for pair in pairs], (1, 2, 0)
    )
    return (
        f"medians within {np.max(2 * abs(middle - median) / (upper - lower)):.2f} sigma, "
        f"widths {np.max(abs((high - low) / (upper - lower) - 1)):.0%}"
    )


def contest(name, job, peers, ess, steps):
    """`steps` are RadVel's: enough for fifty autocorrelation times."""
    theirs = {peer: without_strays(run(peers_python(), "peers.py", peer, job, steps=steps)) for peer in peers}
    print(name, *(f"{peer} {rate(each):.1f}/s" for peer, each in theirs.items()), sep="; ")
    longest = max(jaxrv.autocorrelation_time(x[..., None]).max() for x in theirs["radvel"].values() if x.ndim == 2)
    print(f"  RadVel's chains are {len(theirs['radvel']['k1']) / longest:.0f} autocorrelation times long")
    for python in PYTHONS:
        _, ours = (run(python, "ours.py", "fit", job, ess=ess) for _ in range(2))  # the first compiles
        ratios = [f"{rate(ours) / rate(each):.0f} times {peer}" for peer, each in theirs.items()]
        print(f"  {python}: {rate(ours):.0f}/s", *ratios, agreement(ours, theirs["radvel"]), sep="; ", flush=True)


def kernel(data):
    """A Kepler solve, and a likelihood call on HIP 88048, under white noise and under a process."""
    job = problem(jaxrv.read(data / "paper/hip88048.vels"), 2)
    theirs, processes = (run(peers_python(), "peers.py", name, job) for name in ("kernel", "process"))
    for python in PYTHONS:
        call = run(python, "ours.py", "process", job)["call"]
        print(
            f"process {1e6 * call:.1f} us",
            *(f"{each / call:.1f} times {name}" for name, each in processes.items()),
            sep="; ",
        )
        ours = run(python, "ours.py", "kernel", job)
        print(
            python,
            *(f"{name} {1e9 * ours[name]:.1f} ns, {theirs[name] / ours[name]:.1f} times RadVel" for name in ours),
            sep="; ",
        )


def hip88048(data):
    """Effective samples a second."""
    contest(
        "HIP 88048", problem(jaxrv.read(data / "paper/hip88048.vels"), 2), ("radvel", "emcee", "nuts"), 500_000, 30_000
    )


def hip36616(data):
    """Effective samples a second."""
    contest("HIP 36616", problem(jaxrv.read(data / "paper/hip36616.txt"), 2), ("radvel",), 500_000, 40_000)


def hd164922(data):
    """Effective samples a second."""
    contest(
        "HD 164922",
        problem(
            jaxrv.read(data / "classics/HD164922.csv"),
            2,
            known=[{"period": Uniform(1000, 1400)}, {"period": Uniform(75, 76.5)}],
        ),
        ("radvel",),
        100_000,
        40_000,
    )


def k2_24(data):
    """Agreement with transit ephemerides (Petigura et al. 2016), and free eccentricities."""
    known = [
        {"period": 20.885258, "t_conjunction": 2456905.79438},
        {"period": 42.363011, "t_conjunction": 2456915.62516},
    ]
    job = problem(jaxrv.read(data / "classics/K2-24.csv"), 2, known=known, fixed=("per1", "tc1", "per2", "tc2"))
    contest("K2-24", job, ("radvel",), 100_000, 35_000)


def process(data):
    """Effective samples a second, for CoRoT-7 with a quasi-periodic process and its 3.7 d planet."""
    job = problem(jaxrv.read(data / "classics/CoRoT-7.csv"), 1, known=[{"period": Uniform(3.69, 3.702)}], process=True)
    contest("CoRoT-7", job | {"bounds": BOUNDS | {"per": (3.69, 3.702)}}, ("radvel",), 40_000, 70_000)


def kima_seconds(data):
    """Its blind fit of HIP 88048, which is the yardstick for whole fits."""
    job = problem(jaxrv.read(data / "paper/hip88048.vels"), 2)
    return float(run(peers_python(), "peers.py", "kima", job)["seconds"])


def commands(data):
    """The whole command for two planets, imports included, over kima's blind fit of HIP 88048."""
    star, out = data / "paper/hip88048.vels", ("--planets", 2, "--out", Path(SCRATCH.name, "out"))
    kima = kima_seconds(data)
    print(f"kima: {kima:.1f} s")
    for sys.executable in PYTHONS:
        same = {"cores": CORES[:1], "JAXRV_CACHE": tempfile.mkdtemp(dir=SCRATCH.name)}
        cold, other = (
            common.command("fit", file, "--no-report", *out, **same) for file in (star, data / "paper/hip36616.txt")
        )
        turns = [
            [common.command("fit", star, *flags, *out, **same) for flags in (["--no-report"], [])] for _ in range(5)
        ]
        warm, report = np.median(turns, 0)
        runs = {"empty cache": cold, "afterwards": warm, "another star": other}
        print(
            sys.executable,
            *(f"{name} {seconds:.1f} s, {seconds / kima:.2f}, {size:.2f} GB" for name, (seconds, size) in runs.items()),
            sep="; ",
        )
        print(f"  the report adds {report[0] - warm[0]:.1f} s, {(report[0] - warm[0]) / kima:.2f}", flush=True)


def notebook(data):
    """`jaxrv.fit` on six raw HARPS stars in one process, over kima: with an empty cache, and in the next process."""
    files = [next((data / "archives/harps/rv").glob(f"{star}.*")) for star in NOTEBOOK_STARS]
    code = "import jaxrv, sys\nfor file in sys.argv[1:]: jaxrv.fit(jaxrv.read(file))"
    kima = kima_seconds(data)
    for python in PYTHONS:
        environment = os.environ | {"JAXRV_CACHE": tempfile.mkdtemp(dir=SCRATCH.name)}
        for name in ("an empty cache", "the next process"):
            start = perf_counter()
            subprocess.run(["taskset", "-c", str(CORES[0]), python, "-c", code, *files], env=environment, check=True)
            mean = (perf_counter() - start) / len(files)
            print(f"{python}, {name}: {mean:.1f} s a star, {mean / kima:.2f} of kima's {kima:.1f} s", flush=True)


def host(data):
    """Those stars' warm fits: their calls of the density, and the seconds outside those, which no GPU shortens."""
    for star in NOTEBOOK_STARS:
        rows = jaxrv.read(next((data / "archives/harps/rv").glob(f"{star}.*")))
        with gpu.one_core():
            _, (_, seconds, calls, outside) = (gpu.counted_fit(rows) for _ in range(2))
        print(f"{star}: {calls} calls; the host takes {outside:.1f} s of {seconds:.1f} s", flush=True)


def refit(data):
    """A refit of those stars after their last row is added, over a fit of all the rows."""
    for star in NOTEBOOK_STARS:
        rows = jaxrv.read(next((data / "archives/harps/rv").glob(f"{star}.*")))
        with gpu.one_core():
            earlier, _ = jaxrv.fit(rows[:-1]), jaxrv.fit(rows)  # which compile
            (whole, _), (again, _) = common.timed(jaxrv.fit, rows), common.timed(earlier.refit, rows[:-1] + rows[-1:])
        print(f"{star}: {again:.1f} s, which is {again / whole:.2f} of a fit", flush=True)


def _hard(file):
    seconds, result = common.timed(jaxrv.fit, jaxrv.read(file))
    return f"{file.stem}: {seconds:.0f} s, converged {result.summary()['converged']}"


def hard_stars(data):
    """55 Cnc and mu Ara, blind, on one core each."""
    print(
        f"kima: {kima_seconds(data):.1f} s",
        *common.each(_hard, [data / f"classics/{x}.csv" for x in ("55Cnc", "muAra")]),
        sep="\n",
    )


def long_run(data):
    """Effective samples a second of the whole warm command at --ess 2000000, imports and output included."""
    star, out = data / "paper/hip88048.vels", Path(SCRATCH.name, "long")
    theirs = rate(without_strays(run(peers_python(), "peers.py", "radvel", problem(jaxrv.read(star), 2), steps=30_000)))
    line = "fit", star, "--planets", 2, "--noise", "gaussian", "--no-report", "--out", out, "--ess"
    for sys.executable in PYTHONS:
        _, (seconds, memory) = (common.command(*line, ess, cores=CORES[:1]) for ess in (100_000, 2_000_000))
        ours = json.loads((out / "summary.json").read_text())["min_ess"] / seconds
        print(f"{sys.executable}: {seconds:.0f} s, {memory:.2f} GB, {ours / theirs:.0f} times RadVel's {theirs:.0f}/s")


def visits(_):
    """The whole warm command, blind, on a star with one planet and red noise, for ten times the visits."""
    random, file = np.random.default_rng(0), Path(SCRATCH.name, "star.csv")
    for count in (200, 2000, 20_000):
        time = 2460000 + np.sort(random.choice(np.arange(0, 5000, 0.1), count, replace=False))
        memory = np.exp(-np.diff(time, prepend=-np.inf) / 50)
        shocks = zip(memory, 3 * np.sqrt(1 - memory**2) * random.normal(size=count), strict=True)
        red = list(itertools.accumulate(shocks, lambda last, step: last * step[0] + step[1], initial=0))[1:]
        star = common.simulate(random, time, [(12.34, 9, 0.1, 1.0, 0)])
        common.write(star.with_rv(star.rv + red), file)
        line = "fit", file, "--no-report", "--out", file.with_suffix("")
        cold, (seconds, size) = (common.command(*line, cores=CORES[:1]) for _ in range(2))
        print(f"{count} visits: {seconds:.1f} s, {size:.2f} GB; {cold[1]:.2f} GB while compiling", flush=True)


def rows(_):
    """The whole warm command on 1000 rows over 100, under each noise that is not dense. The star has such noise."""
    kinds = {"gaussian": {}, "student-t": {}, "auto": {"red": 10, "red_time": 200}, "rotation": {"spots": 10}}
    for sys.executable, (noise, sizes) in itertools.product(PYTHONS, kinds.items()):
        random, file, costs = np.random.default_rng(0), Path(SCRATCH.name, "star.csv"), []
        for count in (100, 100, 1000):  # the first compiles
            time = common.nights(random, count, 6000)
            star = common.simulate(random, time, [(530, 288, 0.12, 0.2, 0), (3183, 175, 0.19, 0.2, 0)], 5, 7)
            common.write(star.with_rv(star.rv + common.activity(random, time, **sizes)), file)
            line = "fit", file, "--planets", 2, "--noise", noise, "--no-report", "--out", file.with_suffix("")
            costs.append(common.command(*line, cores=CORES[:1]))
        time, memory = np.divide(costs[2], costs[1])
        print(f"{sys.executable}, {noise}: {time:.1f} times {costs[1][0]:.0f} s, {memory:.1f} the memory", flush=True)


def scaling(data):
    """Cores, walkers and a long run."""
    job = problem(jaxrv.read(data / "paper/hip88048.vels"), 2)
    for python in PYTHONS:
        run(python, "ours.py", "fit", job, ess=100_000)  # compiles
        one, two = (run(python, "ours.py", "fit", job, cores, ess=2_000_000) for cores in (1, 2))
        print(
            f"{python}: two cores sample {one['sampling'] / two['sampling']:.2f} times as fast as one, "
            f"{one['total'] / two['total']:.2f} in all"
        )
        print(
            f"  ess 2,000,000: {one['sampling']:.1f} s of sampling, "
            f"{one['total'] - one['sampling']:.1f} s for all else, {one['memory']:.2f} GB"
        )
        few, many = (run(python, "ours.py", "fit", job, walkers=walkers) for walkers in (2000, 20_000))
        per_step = many["sampling"] / many["steps"] / (few["sampling"] / few["steps"])
        print(
            f"  ten times the walkers: {per_step:.1f} the time per step, "
            f"{many['total'] / few['total']:.1f} in all; 20,000 take {many['memory']:.2f} GB",
            flush=True,
        )


if __name__ == "__main__":
    rates = hip88048, long_run, hip36616, hd164922, k2_24, process
    common.main(__doc__, kernel, *rates, commands, notebook, host, refit, hard_stars, visits, rows, scaling)
