"""A paper's paragraphs on the method, written from the fitted model. They need no LaTeX package."""

import importlib.metadata
import textwrap
from collections.abc import Iterator

from jaxrv.model.specification import infers, noise_names
from jaxrv.model.terms.activity import HARMONICS
from jaxrv.prose import series
from jaxrv.results import latex, tables
from jaxrv.results.fitted import Fitted
from jaxrv.search.counting import SECURE, assumed_planets

_SPOTS = (
    r"damped oscillators at the rotation period $P_\mathrm{{rot}}$ and its first {} (Foreman-Mackey et al. 2017). The "
    r"$n$-th has the covariance $A^2 s_n e^{{-|\Delta t| / \lambda}} [\cos x + P_\mathrm{{rot}} \sin x / (2 \pi n "
    r"\lambda)]$, where $x = 2 \pi n |\Delta t| / P_\mathrm{{rot}}$ and the shares $s_n$ add up to 1{}"
)
_EACH = ", with an amplitude $A$ for each instrument"
_QUASI_PERIODIC = (
    r"a Gaussian process with the covariance $A^2 \exp[-\Delta t^2 / \lambda^2 - \sin^2(\pi \Delta t / P_\mathrm{rot}) "
    r"/ (2 w^2)]$"
)
_CELERITE = (
    r"a Gaussian process with the covariance $A^2 e^{-|\Delta t| / \lambda} [\cos(2 \pi \Delta t / P_\mathrm{rot}) + 1 "
    r"+ C] / (2 + C)$ (Foreman-Mackey et al. 2017)"
)
_SHARED = (
    r"a part $A G + B (P_\mathrm{rot} / 2 \pi) \dot{G} + C L$, which each indicator has too, with coefficients of its "
    "own (Rajpaul et al. 2015)."
)
_SHARES = f"The shares $s_n$ are proportional to $e^{{-2 w^2 n^2}}$, for $n$ from 1 to {HARMONICS}."
_CYCLE = "$L$ is an oscillator that is damped in half its period. Evidences are of the velocities, given the indicators"
_SEPARATE = ", independent between instruments"
NOISE_WORDS = {
    "student-t": "heavy tails, by Student's $t$ distribution",
    "red": r"red noise, with the covariance $A^2 e^{-|\Delta t| / \tau}$",
    "nightly": "a random shift that all the visits of one night share",
    "rotation": _SPOTS.format("harmonic", ""),
    "spots": _SPOTS.format("harmonic", _EACH),
    "sharp-spots": _SPOTS.format("three harmonics", _EACH),
    "activity": rf"{_SHARED} $G$ has the covariance $e^{{-x}} (\cos x + \sin x) \sum_n s_n \cos(2 \pi n \Delta t / "
    rf"P_\mathrm{{rot}})$, where $x = |\Delta t| / \lambda$. {_SHARES} {_CYCLE}",
    "rough-activity": f"{_SHARED} $G$ is a sum of {_SPOTS.format('harmonics', '')}. {_SHARES} {_CYCLE}",
    "cycle": f"a part $C L$, which each indicator has too, with a coefficient of its own. {_CYCLE}",
    "quasi-periodic": _QUASI_PERIODIC,
    "scaled-quasi-periodic": _QUASI_PERIODIC + _EACH,
    "separate-rotation": _SPOTS.format("harmonic", _SEPARATE + _EACH),
    "separate-quasi-periodic": _QUASI_PERIODIC + _SEPARATE + _EACH,
    "separate-quasi-periodic-tied": _QUASI_PERIODIC + _SEPARATE,
    "separate-celerite": _CELERITE + _SEPARATE + _EACH,
    "separate-celerite-tied": _CELERITE + _SEPARATE,
}
_REFERENCES = {
    "Agol et al. 2020": r"Agol, E., Luger, R., \& Foreman-Mackey, D. 2020, AJ, 159, 123",
    "Baluev 2008": "Baluev, R. V. 2008, MNRAS, 385, 1279",
    "Brandt 2021": "Brandt, T. D. 2021, ApJS, 254, 42",
    "Delisle et al. 2020": r"Delisle, J.-B., Hara, N., \& S\'egransan, D. 2020, A\&A, 635, A83",
    "Foreman-Mackey et al. 2017": r"Foreman-Mackey, D., Agol, E., Ambikasaran, S., \& Angus, R. 2017, AJ, 154, 220",
    "ESA 1997": "ESA 1997, The Hipparcos and Tycho Catalogues, ESA SP-1200",
    "Gaia Collaboration 2016": r"Gaia Collaboration, Prusti, T., de Bruijne, J. H. J., et al. 2016, A\&A, 595, A1",
    r"Goodman \& Weare 2010": r"Goodman, J., \& Weare, J. 2010, Commun. Appl. Math. Comput. Sci., 5, 65",
    "Hou et al. 2012": r"Hou, F., Goodman, J., Hogg, D. W., Weare, J., \& Schwab, C. 2012, ApJ, 745, 198",
    "Kipping 2013": "Kipping, D. M. 2013, MNRAS, 435, 2152",
    r"Kov\'acs et al. 2002": r"Kov\'acs, G., Zucker, S., \& Mazeh, T. 2002, A\&A, 391, 369",
    r"Laskar \& Petit 2017": r"Laskar, J., \& Petit, A. C. 2017, A\&A, 605, A72",
    "Petit et al. 2018": r"Petit, A. C., Laskar, J., \& Bou\'e, G. 2018, A\&A, 617, A93",
    "Rajpaul et al. 2015": r"Rajpaul, V., Aigrain, S., Osborne, M. A., et al. 2015, MNRAS, 452, 2269",
    "Vehtari et al. 2021": r"Vehtari, A., Gelman, A., Simpson, D., Carpenter, B., \& B\"urkner, P.-C. 2021, "
    "Bayesian Analysis, 16, 667",
}


def _counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count != 1)}"


def _data(fitted: Fitted) -> Iterator[str]:
    data, summary, problem = fitted.record.data, fitted.record.summary, fitted.problem
    sources = [f"{(data.instrument == name).sum()} from {latex.escaped(name)}" for name in data.instruments]
    spanned = f" ({series(sources)}), which span {problem.baseline:.0f}~d," if sources else ""
    yield (
        f"We fitted {f'{len(data)} radial velocities' if sources else 'astrometry'} of {latex.escaped(summary['star'])}"
        f"{spanned} with jaxrv {summary['version']} and JAX {importlib.metadata.version('jax')}."
    )
    if problem.indicators:
        yield f"We fitted the indicators {series([latex.escaped(x.name) for x in problem.indicators])} with them."
    if aside := summary.get("set_aside"):
        yield f"We set {_counted(len(aside), 'row')} aside."
        by_reason: dict[str, list[str]] = {}
        for each in aside:
            by_reason.setdefault(each["reason"], []).append(f"{each['time']:.4f}")
        yield from (f"At {series(times)}: {latex.escaped(reason)}" for reason, times in by_reason.items())
    if len(problem.rv) < len(problem.kept):
        yield (
            f"Exposures within {problem.seen.binning.visit * 1440:.0f} minutes of each other were averaged, which left "
            f"{len(problem.rv)} visits."
        )
    if (problem.share < 1).any():
        yield "The visits that an instrument made in one night share the weight of one."


def _astrometry(fitted: Fitted) -> Iterator[str]:
    if (found := fitted.record.data.astrometry) is None:
        return
    if found.motions:
        yield f"The likelihood includes the Hipparcos-Gaia proper motions of HIP {found.motions.hip} (Brandt 2021)."
        for mission, scans in (("Hipparcos", found.hipparcos_scans), ("Gaia", found.gaia_scans)):
            line = "a line through even times, with the error of that added to the covariance"
            yield f"The fit of {mission} was modelled by {f'the dates of {len(scans.time)} scans' if scans else line}."
    if found.epochs:
        yield (
            f"The likelihood includes {len(found.epochs.time)} transits of Gaia's epoch astrometry, each averaged over "
            "its CCDs, with a jitter. The position and the proper motion were marginalised."
        )
    if found.images:
        yield f"The likelihood includes {len(found.images.time)} positions from imaging."
    if found.speeds:
        yield f"It includes {len(found.speeds.time)} radial velocities of the companion itself."
    yield from (latex.escaped(each.reason) for own in fitted.problem.observations for each in own.corrections.values())
    yield "The trend's cause also accelerates the star on the sky." * ("trend_tilt" in fitted.problem.geometry)
    yield (
        r"The node $\Omega$ is the position angle at which the star recedes through the plane of the sky, and the "
        r"motion is from north towards east for $i < 90^\circ$."
    )


def _photometry(fitted: Fitted) -> Iterator[str]:
    if (transits := fitted.transits) is None:
        return
    yield (
        f"The likelihood includes the transits of {_counted(len(transits.windows), 'planet')}, by the model of Agol et "
        "al. 2020 as jaxoplanet has it. They share each orbit with the velocities, and the star's density with each "
        "other. The limb darkening is quadratic, with the two parameters of Kipping 2013 for each band."
    )
    for given, own, _ in transits.curves:
        name, regressors = latex.escaped(given.name), list(map(latex.escaped, own.regressors or ()))
        yield (
            f"{name} has {len(given.time)} rows, of which {len(own.set_aside or ())} were set aside. The model is "
            f"averaged over its exposures of {own.exposure:.3g}~min. Its jitter is {own.jitter:.0f}~ppm, its red noise "
            f"{own.red_amplitude:.0f}~ppm, and its damped oscillator {own.amplitude:.0f}~ppm."
        )
        yield f"It was regressed on {series(regressors)}." if regressors else ""
    yield (
        "That noise was measured in the residuals of a first fit and then held fixed, and the process, the baselines "
        "and any regressors were marginalised. Transits were proposed by a search for boxes (Kov\\'acs et al. 2002)."
    )
    if radius := fitted.settings.star_radius:
        yield rf"Radii take the star to have ${radius[0]:g} \pm {radius[1]:g}\,R_\odot$."


def _model(fitted: Fitted) -> Iterator[str]:
    if not len(fitted.record.data):
        yield f"The model has {_counted(len(fitted.record.slots), 'Keplerian orbit')}, with the priors of the table."
        return
    model, summary, problem = fitted.record.fitted_model, fitted.record.summary, fitted.problem
    parts = [_counted(len(summary["planets"]), "orbit" if problem.dynamics else "Keplerian orbit")]
    parts.append("an offset for each instrument")
    origin = problem.epoch if model.time_base is None else model.time_base
    parts += [f"a {('linear', 'quadratic')[model.trend - 1]} trend about the time {origin:.4f}"] if model.trend else []
    parts += [f"a step in {latex.escaped(step.instrument)} at {step.time:.2f}" for step in model.steps]
    parts += [f"a term linear in {latex.escaped(name)}" for name in (*model.indicators, *model.sensitivities)]
    parts += [f"a linear drift of {latex.escaped(name)}" for name in model.drifts]
    parts += ["waves of a year and half a year"] * (model.seasonal is not None)
    parts += ["apsidal motion of the first companion"] * ("omega_rate" in model.geometry)
    yield f"The model is the sum of {series(parts)}."
    if summary["planets"]:
        yield r"A Keplerian curve is $K [\cos(f + \omega_\star) + e \cos \omega_\star]$, with the star's $\omega$."
    if "q" in problem.geometry:
        yield "The second star follows the same orbit, with the opposite sign and the amplitude $K / q$."
    if problem.dynamics:
        yield (
            f"The planets that perturb each other were integrated in one plane, in steps of {problem.dynamics.step:.3g}"
            f"~d. Their elements are osculating Jacobi ones at {problem.epoch:.4f}."
        )
    for name, factor in model.error_scale.items():
        yield f"The errors of {latex.escaped(name)} were multiplied by {factor:.3g}."
    for name, size in model.flagged.items():
        yield f"In the rows that {latex.escaped(name)} flags, {size:.3g}~m/s were added to the errors in quadrature."
    shared = f", which {series(list(map(latex.escaped, model.shared_jitter or [''])))} share" * bool(
        model.shared_jitter
    )
    yield f"A jitter for each instrument{shared} was added to the errors in quadrature."
    noises = [NOISE_WORDS[name] for name in noise_names(model) if name in NOISE_WORDS]
    noises += ["a fixed covariance"] * (model.covariance is not None)
    yield from [f"The noise also has {each}." for each in noises] or ["The noise is white and Gaussian."]
    if infers(fitted.record.model):
        yield "The terms were chosen by their evidence, together with the planets."
        corrections = [each.reason for own in problem.observations for each in own.corrections.values()]
        yield from (latex.escaped(x["reason"]) for x in summary.get("terms", ()) if x["reason"] not in corrections)
    yield "The table of priors lists every parameter."


def _search(fitted: Fitted) -> Iterator[str]:
    summary, settings, assumed = fitted.record.summary, fitted.settings, assumed_planets(fitted.problem)
    if assumed:
        yield f"We assumed {_counted(assumed, 'known planet')}."
    if settings.planets == "auto" and "planets" not in fitted.record.model.forbid:
        yield (
            "We searched for planets with no starting guess, and chose their number by the evidence, with prior odds "
            f"of 1 to 2 for each further planet. A signal is called a companion if its probability is at least {SECURE}"
            " and no test of its nature doubts it."
        )
    values = [rf"${x['value']:.2f} \pm {x['error']:.2f}$ for {count}" for count, x in summary["log_evidence"].items()]
    yield f"The natural logarithm of the evidence, from importance sampling, is {series(values)} planets."
    if any(map(tables.log_odds, summary["log_evidence"].values())):
        yield "Each number of planets has the terms that suit it, and the probabilities allow for their prior odds."
    if any("false_alarm" in planet for planet in summary["planets"]):
        yield "False-alarm probabilities are analytic ones, under the fitted noise (Baluev 2008; Delisle et al. 2020)."


def _sampler(fitted: Fitted) -> Iterator[str]:
    summary, settings = fitted.record.summary, fitted.settings
    chains, draws = fitted.record.sample_stats["lp"].shape
    method = (
        r"Two independent ensembles of walkers sampled the posterior by the stretch move, after annealing and "
        r"clustering (Goodman \& Weare 2010; Hou et al. 2012)."
        if settings.method == "hou2012"
        else "Independent Markov chains sampled the posterior by iterated importance resampling (Andrieu, Doucet "
        r"\& Holenstein 2010), with proposals from a fitted mixture and with the linear parameters marginalised."
    )
    yield method + (
        f" We kept {chains} chains of {draws} draws, from the seed {settings.seed}. The least effective sample size is "
        rf"{summary['min_ess']}, and the largest $\hat{{R}}$ is {summary['max_r_hat']:.3f} (Vehtari et al. 2021)."
    )
    yield "" if summary["converged"] else r"\textbf{The chains did not converge.}"
    yield rf"We quote medians and 68\% intervals in the main mode, which holds {100 * summary['main_well']:.1f}\%."
    if settings.star_mass and not (fitted.sky and "star_mass" not in fitted.problem.geometry):
        yield rf"Masses take the star to have ${settings.star_mass[0]:g} \pm {settings.star_mass[1]:g}\,M_\odot$."
    if "stability" in summary:
        yield (
            rf"Of the draws, {100 * summary['stability']['amd_stable']:.0f}\% are stable by their angular momentum "
            r"deficit, against collisions (Laskar \& Petit 2017) and by Hill's criterion (Petit et al. 2018)."
        )


def _credits(fitted: Fitted) -> Iterator[str]:
    """ESA asks for its own words about Gaia."""
    found = fitted.record.data.astrometry
    if found and (found.motions or found.epochs):
        yield (
            r"\noindent\textbf{Acknowledgements.} This work has made use of data from the European Space Agency (ESA) "
            r"mission \textit{Gaia} (https://www.cosmos.esa.int/gaia), processed by the \textit{Gaia} Data Processing "
            "and Analysis Consortium (DPAC, https://www.cosmos.esa.int/web/gaia/dpac/consortium). Funding for the DPAC "
            r"has been provided by national institutions, in particular the institutions participating in the "
            r"\textit{Gaia} Multilateral Agreement. The mission is described by Gaia Collaboration 2016."
        )
        yield "It also uses data from ESA's Hipparcos satellite (ESA 1997)." * bool(found.motions)


def as_latex(fitted: Fitted) -> str:
    parts = _data, _model, _photometry, _astrometry, _search, _sampler, _credits
    paragraphs = [" ".join(filter(None, part(fitted))) for part in parts]
    paragraphs = list(filter(None, paragraphs))
    cited = [f"{entry}." for key, entry in _REFERENCES.items() if any(key in text for text in paragraphs)]
    paragraphs.append(r"\noindent\textbf{References.} " + " ".join(cited))
    head = "% Written by jaxrv, from the fitted model. To repeat the fit, give fitted-model.toml to --config."
    wrapped = [textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False) for text in paragraphs]
    return "\n\n".join([head, *wrapped]) + "\n"
