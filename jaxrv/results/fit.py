"""`fit`: data in, result out."""

import dataclasses
import hashlib
import json
from pathlib import Path

import jaxrv
from jaxrv import runtime
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError
from jaxrv.fitting import pipeline
from jaxrv.fitting.checkpoint import Checkpoint
from jaxrv.fitting.levels import Context
from jaxrv.fitting.progress import Progress
from jaxrv.fitting.settings import METHODS, Settings
from jaxrv.model.config import plain
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.results.assembly import assemble
from jaxrv.results.result import Result
from jaxrv.sampling.evidence import Evidence


def fit(
    data: RVData,
    planets: int | str = "auto",
    *,
    model: Model | None = None,
    max_planets: int = Settings.max_planets,
    method: str = Settings.method,
    ess: int = Settings.ess,
    seed: int = Settings.seed,
    star_mass: float | tuple[float, float] | None = None,
    walkers: int | None = None,
    precision: str = Settings.precision,
    evidence_error: float = Settings.evidence_error,
    checkpoint: str | Path | None = None,
    progress: bool | None = None,
) -> Result:
    """Find and measure the star's companions, with no starting guess.

    planets: how many to fit, the model's known ones included; "auto" lets the evidence decide, up to `max_planets`.
    model: priors, known planets, trends and noise. By default, priors that scale with the data.
    method: "auto", or "hou2012" for the paper's priors, coordinates, annealing and stretch move.
    ess: the least effective sample size, in the bulk and the tails of every parameter.
    seed: the same seed, versions and machine give the same bits.
    star_mass: in suns, or (mass, error). It adds m sin i and the semi-major axis.
    walkers: over both ensembles of the final run. By default, sized from the model and the device.
    precision: "float64", or "mixed" to solve Kepler's equation in float32, for GPUs that are slow in float64.
    evidence_error: the error aimed at in each natural-log evidence.
    checkpoint: a folder in which finished stages are kept, so that the same call resumes if interrupted.
    progress: whether to show a bar. By default, in a terminal or a notebook.
    """
    settings = Settings(
        planets=planets,
        max_planets=max_planets,
        method=method,
        ess=ess,
        seed=seed,
        star_mass=star_mass,  # type: ignore[arg-type]
        walkers=walkers,
        precision=precision,
        evidence_error=evidence_error,
    )
    model = _checked(data, model, method)
    stages = Checkpoint(Path(checkpoint) if checkpoint else None, fingerprint(data, model, settings))
    with runtime.numerics(), Progress(progress) as bar:
        context = Context.of(Problem(data, model), settings)
        levels, outcome = pipeline.run(context, stages, bar)
        result = Result(assemble(context, outcome, levels))
    stages.clear()
    return result


def evidences(
    data: RVData, planets: int, *, model: Model | None = None, seed: int = 0, error: float = Settings.evidence_error
) -> list[Evidence]:
    """The natural-log evidence, as `value` and `error`, for each number of planets up to `planets`.

    It is the search of `fit` without the final run. `error` is the error aimed at.
    """
    settings = Settings(planets=planets, seed=seed, evidence_error=error)
    with runtime.numerics(), Progress(None) as bar:
        context = Context.of(Problem(data, _checked(data, model, settings.method)), settings)
        return [level.evidence for level in pipeline.search(context, Checkpoint(None, ""), bar)]


def _checked(data: RVData, model: Model | None, method: str) -> Model:
    """With the choices that the model leaves to the method written in, so that they are stored."""
    if not isinstance(data, RVData) or not isinstance(model, Model | None):
        raise InputError("give data from jaxrv.read or jaxrv.RVData, and a model from jaxrv.Model or jaxrv.read_model.")
    model = model or Model()
    nights = "independent" if model.covariance is not None else METHODS[method].nights
    return dataclasses.replace(model, preset=model.preset or METHODS[method].preset, nights=model.nights or nights)


def fingerprint(data: RVData, model: Model, settings: Settings) -> str:
    """A digest of all that decides a fit's answer."""
    columns = [data.time, data.rv, data.error, data.instrument, data.indicators]
    return hashlib.sha256(json.dumps(plain([jaxrv.__version__, columns, model, settings])).encode()).hexdigest()
