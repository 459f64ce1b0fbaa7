"""`jaxrv from-radvel` beside RadVel's own posterior: radvel_setups.py SETUP.py ... It needs the extra `radvel`.

RadVel's posterior is sampled by emcee with differential moves, which need a quarter of the calls of its usual ones.
"""

import sys
import tempfile
from pathlib import Path

import emcee
import numpy as np

import jaxrv
from jaxrv.from_radvel import setup_file

ESS, WALKERS, LEG, MOST_LEGS = 2000, 48, 1000, 12
OF_PLANETS = {"per": "period", "tc": "t_conjunction", "k": "k", "e": "e"}
OF_INSTRUMENTS = {"gamma": "offset", "jit": "jitter"}
OF_THE_STAR = {"dvdt": "slope", "curv": "curvature", "gp_per": "rotation", "gp_Prot": "rotation", "gp_C": "aperiodic"}
OF_THE_STAR |= {"gp_explength": "decay", "gp_L": "decay", "gp_perlength": "smoothness"}


def by_radvel(posterior):
    """Give its draws by name, in the basis `per tc e w k`, and the effective sample size of each."""
    names, centre = posterior.name_vary_params(), np.array(posterior.get_vary_params())
    start = centre + 1e-6 * np.clip(np.abs(centre), 0.1, 10) * np.random.default_rng(0).normal(
        size=(WALKERS, len(names))
    )

    def log_density(point):
        try:
            return posterior.logprob_array(point)
        except ValueError:  # its kernels refuse a negative length
            return -np.inf

    sampler = emcee.EnsembleSampler(WALKERS, len(names), log_density, moves=emcee.moves.DEMove())
    sampler.run_mcmc(start, LEG, skip_initial_state_check=True)
    for _ in range(MOST_LEGS):
        sampler.run_mcmc(None, LEG)
        chain = sampler.get_chain(discard=LEG)
        ess = chain[..., 0].size / emcee.autocorr.integrated_time(chain, tol=0)
        if ess.min() > ESS:
            break
    draws = dict(zip(names, chain.reshape(-1, len(names)).T, strict=True))
    for n in range(1, 1 + posterior.params.num_planets):
        if f"logk{n}" in draws:
            draws[f"k{n}"] = np.exp(draws[f"logk{n}"])
        if f"secosw{n}" in draws:
            draws[f"e{n}"] = draws[f"secosw{n}"] ** 2 + draws[f"sesinw{n}"] ** 2
    return draws, dict(zip(names, ess, strict=True))


def by_jaxrv(path, posterior):
    """Give our draws under RadVel's names."""
    with tempfile.TemporaryDirectory() as folder:
        setup_file.write(path, Path(folder))
        result = jaxrv.fit(jaxrv.read(f"{folder}/data.csv"), model=jaxrv.read_model(f"{folder}/model.toml"), ess=20_000)
    own, instruments = result.posterior, list(result.data.instruments)
    draws = {name: own[ours] for name, ours in OF_THE_STAR.items() if ours in own}
    for place, number in enumerate(np.argsort([posterior.params[f"per{n + 1}"].value for n in range(len(own["k"].T))])):
        draws |= {f"{name}{number + 1}": own[ours][..., place] for name, ours in OF_PLANETS.items()}
    for part in posterior.likelihood.like_list:
        place = instruments.index(part.suffix)
        draws |= {f"{name}_{part.suffix}": own[ours][..., place] for name, ours in OF_INSTRUMENTS.items()}
        for name in (name for name in getattr(part, "hnames", ()) if name.startswith(("gp_amp", "gp_B"))):
            amplitude = own["amplitude"] if "amplitude" in own else own["rotation_amplitude"][..., place]
            draws[name] = amplitude**2 if name.startswith("gp_B") else amplitude
    return draws, result.summary()["converged"]


def compare(path):
    posterior = setup_file.load(path)[1]
    (ours, converged), (theirs, ess) = by_jaxrv(path, posterior), by_radvel(posterior)
    print(f"{path.name}: ours converged: {converged}. RadVel's least ESS is {min(ess.values()):.0f}.")
    for name in (name for name in theirs if name in ours):
        own = ours[name]
        if name.startswith("tc"):  # we quote the conjunction that the data fix best
            period = ours[f"per{name[2:]}"]
            own = own + period * np.round((np.median(theirs[name]) - np.median(own)) / np.median(period))
        (low, middle, high), (lower, median, upper) = (np.quantile(x, [0.16, 0.5, 0.84]) for x in (own, theirs[name]))
        shift, width = 2 * (middle - median) / (upper - lower), (high - low) / (upper - lower) - 1
        print(f"  {name:14} median {shift:+.2f} sigma, width {width:+.0%}", flush=True)


if __name__ == "__main__":
    for file in sys.argv[1:]:
        compare(Path(file))
