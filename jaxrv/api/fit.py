"""The public ways in: `fit`, `refit`, `evidences` and `target`. The stages are in `pipeline.run`."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrv import __version__, runtime
from jaxrv.api.result import Result
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError, unknown_name
from jaxrv.fitting import choice, pipeline
from jaxrv.fitting.checkpoint import Checkpoint, UntilStored
from jaxrv.fitting.job import Job
from jaxrv.fitting.polish import polish
from jaxrv.fitting.progress import Progress
from jaxrv.fitting.settings import METHODS, Settings
from jaxrv.model import knowledge
from jaxrv.model.astrometry import listing
from jaxrv.model.closing import on_other_rows
from jaxrv.model.config import plain
from jaxrv.model.knowledge import Measured
from jaxrv.model.photometry.checking import check_light_curves
from jaxrv.model.specification import Model, infers
from jaxrv.posterior.target import Target, make_target
from jaxrv.results.assembly import assemble
from jaxrv.sampling.evidence import Evidence
from jaxrv.search.planets import Earlier


def fit(
    data: RVData,
    planets: int | str = "auto",
    *,
    model: Model | None = None,
    noise: str | Sequence[str] | None = None,
    transits: Sequence[Sequence[Measured]] = (),
    max_planets: int = Settings.max_planets,
    method: str = Settings.method,
    ess: int = Settings.ess,
    seed: int = Settings.seed,
    star_mass: float | tuple[float, float] | None = None,
    star_radius: float | tuple[float, float] | None = None,
    walkers: int | None = None,
    precision: str = Settings.precision,
    dynamics: str | None = None,
    evidence_error: float = Settings.evidence_error,
    checkpoint: str | Path | UntilStored | None = None,
    progress: bool | None = None,
) -> Result:
    """Find and measure the star's companions, with no starting guess.

    - `planets`: how many to fit, the model's known ones included; "auto" lets the evidence decide, up to `max_planets`.
    - `model`: priors, known planets, trends and noise. By default, priors that scale with the data.
    - `noise`: in place of the model's. "auto" infers it, and "gaussian" adds no term and sets no row aside.
    - `transits`: (period, time of transit) for each transiting planet, and its radius in Earths if known. Each number
      may be (value, error).
    - `method`: "auto", or "hou2012" for the paper's priors, annealing, clustering and stretch move.
    - `ess`: the least effective sample size, in the bulk and the tails of every parameter.
    - `seed`: on a CPU, the same seed, versions and machine give the same bits.
    - `star_mass`: in suns, or (mass, error). It adds m sin i and the semi-major axis. Astrometry needs it.
    - `star_radius`: the same. With a light curve it gives the planets' radii, and with the mass the star's density.
    - `walkers`: the number of chains in the final run. By default 16 to 256, or 1000 under "hou2012".
    - `precision`: "float64", or "mixed" to solve Kepler's equation in float32, for GPUs that are slow in float64.
    - `dynamics`: "keplerian", or "n-body" for planets that perturb each other. That needs `star_mass`. By default,
      whichever the model was fitted with.
    - `evidence_error`: the error aimed at in each natural-log evidence. At the default or above, numbers of planets
      that are far behind are weighed more roughly.
    - `checkpoint`: a folder in which finished stages are kept, so that the same call resumes if interrupted.
    - `progress`: whether to show a bar. By default, in a terminal or a notebook.

    Example:

        result = jaxrv.fit(jaxrv.read("star.rdb"))
    """
    if isinstance(model, Model):
        star_mass = model.star_mass if star_mass is None else star_mass
        star_radius = model.star_radius if star_radius is None else star_radius
    if isinstance(model, Model) and model.n_body:
        dynamics, star_mass = dynamics or "n-body", star_mass or model.n_body.star_mass
    settings = Settings.of(
        {
            "planets": planets,
            "max_planets": max_planets,
            "method": method,
            "ess": ess,
            "seed": seed,
            "star_mass": star_mass,
            "star_radius": star_radius,
            "walkers": walkers,
            "precision": precision,
            "dynamics": dynamics or Settings.dynamics,
            "evidence_error": evidence_error,
        }
    )
    model = _checked(data, model, settings, noise, transits)
    held = checkpoint if isinstance(checkpoint, UntilStored) else None
    folder = checkpoint.folder if isinstance(checkpoint, UntilStored) else checkpoint or None
    stages = Checkpoint(folder, fingerprint(data, model, settings))
    with runtime.numerics(), Progress(progress) as bar:
        result = Result(assemble(pipeline.run(data, model, Job(settings, bar, stages)), model))
    if held:
        held.stages = stages
    else:
        stages.clear()
    return result


def refit(result: Result, data: RVData, changes: dict[str, object]) -> Result:
    """See `Result.refit`."""
    of_model, of_run = ({each.name for each in dataclasses.fields(kind)} for kind in (Model, Settings))
    for name in changes.keys() - of_model - of_run:
        raise unknown_name("field of Model, or argument of fit,", name, sorted(of_model | of_run))
    if isinstance(changes.get("planets"), Sequence) and not isinstance(changes["planets"], str):
        of_run.remove("planets")
    own: dict[str, Any] = {name: value for name, value in changes.items() if name in of_run}
    settings = dataclasses.replace(result.fitted.settings, **own)
    own = {name: value for name, value in changes.items() if name not in of_run}
    model = _checked(data, dataclasses.replace(result.model, **own), settings)
    # Other listed planets, or another kind of data, would put other companions in the slots.
    kinds = [(bool(each.astrometry), each.component.max(initial=0)) for each in (data, result.data)]
    is_alike = list(model.planets) == list(result.model.planets) and kinds[0] == kinds[1]
    is_alike &= not (data.light_curves or result.data.light_curves)  # whose transits are listed afresh
    # Rival noises are tried again whenever the rows pass a power of 1.2, so no series of refits can go stale.
    ages = {int(math.log(len(each) + 1, 1.2)) for each in (data, result.data)}
    is_recent = not own and len(ages) == 1 and np.isin(result.data.rv, data.rv).all()
    earlier = Earlier(result.fitted.problem, result.fitted.best, bool(is_recent)) if is_alike else None
    with runtime.numerics(), Progress(None) as bar:
        outcome = pipeline.run(data, model, Job(settings, bar), earlier)
        return Result(assemble(outcome, model))


def evidences(
    data: RVData, planets: int, *, model: Model | None = None, seed: int = 0, error: float = Settings.evidence_error
) -> list[Evidence]:
    """The natural-log evidence, as `value` and `error`, for each number of planets up to `planets`.

    It is the search of `fit` without the final run. `error` is the error aimed at. It takes velocities alone.
    If the noise is inferred, each number has the terms that suit it, and its value includes their prior odds.
    """
    if isinstance(data, RVData) and (data.astrometry or data.light_curves):
        raise InputError("evidences takes velocities alone. Read them without astrometry or light curves, or use fit.")
    settings = Settings(planets=planets, seed=seed, evidence_error=error)
    with runtime.numerics(), Progress(None) as bar:
        model = _checked(data, model, settings)
        found = choice.searched(data, model, settings)
        weighed, _ = choice.weigh_counts(found, planets, Job(settings, bar), every=True)
        return [each.evidence._replace(value=each.score) if infers(model) else each.evidence for each in weighed]


def target(
    data: RVData,
    planets: int | str = "auto",
    *,
    model: Model | None = None,
    seed: int = 0,
    star_mass: float | tuple[float, float] | None = None,
    star_radius: float | tuple[float, float] | None = None,
) -> Target:
    """The posterior as a pure, unbounded and differentiable density, about the best fit. It makes no final run.

    - `star_mass`, `star_radius`: in suns, or (value, error). Astrometry needs the first, and light curves use both.

    Example:

        posterior = jaxrv.target(data, planets=2)
        jax.grad(posterior.log_density)(posterior.position)
    """
    if isinstance(model, Model):
        star_mass, star_radius = star_mass or model.star_mass, star_radius or model.star_radius
    settings = Settings.of({"planets": planets, "seed": seed, "star_mass": star_mass, "star_radius": star_radius})
    with runtime.numerics(), Progress(None) as bar:
        model = _checked(data, model, settings)
        chosen = choice.choose(data, model, Job(settings, bar)).chosen
        mode = pipeline.main_mode(chosen.problem, chosen.draws)
        return make_target(chosen.problem, polish(chosen.problem, mode, chosen.best), mode)


def _checked(
    data: RVData,
    model: Model | None,
    settings: Settings,
    noise: str | Sequence[str] | None = None,
    transits: Sequence[Sequence[Measured]] = (),
) -> Model:
    """With the choices that the model leaves to the method written in, so that they are stored."""
    if not isinstance(data, RVData) or not isinstance(model, Model | None):
        raise InputError("give data from jaxrv.read or jaxrv.RVData, and a model from jaxrv.Model or jaxrv.read_model.")
    model, method = model or Model(), settings.method
    planets = [*model.planets, *(knowledge.transiting(data, each) for each in transits)]
    steps = knowledge.dated(data, model.steps)
    # The search is Keplerian. Which planets are integrated, and with what step, is settled again after it.
    model = dataclasses.replace(model, planets=planets, noise=noise or model.noise, steps=steps, n_body=None)
    # An option overrules the priors that an earlier fit wrote from another value.
    outdated = {"star_mass": ("star_mass", "star_density"), "star_radius": ("star_density",)}
    for name, priors in outdated.items():
        if getattr(settings, name) not in (getattr(model, name), None):
            model = dataclasses.replace(
                model, geometry={x: own for x, own in model.geometry.items() if x not in priors}
            )
    model = knowledge.with_each_amplitude(model)
    on_other_rows(model, data)  # which raises at once, if the rows that the model names have moved
    knowledge.check_angles(model)
    knowledge.check_activity(data, model)
    is_usual = (method, settings.dynamics) == (Settings.method, Settings.dynamics)
    model = dataclasses.replace(model, star_mass=settings.star_mass, star_radius=settings.star_radius)
    check_light_curves(data, model, is_usual)
    model = listing.prepared(data, model, is_usual)
    nights = "independent" if model.covariance is not None else METHODS[method].nights
    as_given = model.covariance is not None or method == "hou2012"
    own = "gaussian" if model.noise == "auto" and as_given else model.noise
    preset = model.preset or METHODS[method].preset
    return dataclasses.replace(model, preset=preset, nights=model.nights or nights, noise=own)


def fingerprint(data: RVData, model: Model, settings: Settings) -> str:
    """A digest of all that decides a fit's answer."""
    columns = [
        data.time,
        data.rv,
        data.error,
        data.instrument,
        data.indicators,
        *filter(None, [data.astrometry, data.light_curves]),
    ]
    return hashlib.sha256(json.dumps(plain([__version__, columns, model, settings])).encode()).hexdigest()
