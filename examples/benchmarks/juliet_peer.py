"""Fit K2-140 with juliet: juliet_peer.py JOB.json. See light_curves.py. Its photometry is white, which favours it."""

import json
import sys
from pathlib import Path

import juliet
import numpy as np

job = json.loads(Path(sys.argv[1]).read_text())
priors = {"P_p1": ("uniform", job["ephemeris"][0]), "t0_p1": ("uniform", job["ephemeris"][1])}
priors |= {"p_p1": ("loguniform", [0.002, 0.8]), "b_p1": ("uniform", [0, 2]), "rho": ("normal", [1136, 236])}
priors |= {"ecc_p1": ("beta", [0.867, 3.03]), "omega_p1": ("uniform", [0, 360]), "K_p1": ("uniform", [0, 500])}
for name in job["curves"]:
    priors |= {
        f"q1_{name}": ("uniform", [0, 1]),
        f"q2_{name}": ("uniform", [0, 1]),
        f"mdilution_{name}": ("fixed", 1.0),
    }
    priors |= {f"mflux_{name}": ("normal", [0, 0.03]), f"sigma_w_{name}": ("loguniform", [1, 1e4])}
for name, (_, rv, _) in job["velocities"].items():
    priors |= {f"mu_{name}": ("normal", [np.mean(rv), 300]), f"sigma_w_{name}": ("loguniform", [0.1, 300])}

columns = {
    f"{column}_{kind}": {name: np.array(own[place]) for name, own in job[title].items()}
    for kind, title in (("lc", "curves"), ("rv", "velocities"))
    for place, column in enumerate(("t", "y", "yerr"))
}
priors = {name: {"distribution": family, "hyperparameters": terms} for name, (family, terms) in priors.items()}
averaged = {"lc_instrument_supersamp": ["K2"], "lc_n_supersamp": [8], "lc_exptime_supersamp": [0.020434]}
juliet.load(priors=priors, out_folder="juliet", **columns, **averaged).fit(sampler="dynesty", n_live_points=500)
