"""Write a problem back as a `Model` with nothing left open, and recognise the rows that such a model was fitted to."""

import dataclasses
import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.errors import InputError
from jaxrv.model.priors import Settled
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model, noise_names
from jaxrv.model.terms.base import Entry


def closed(problem: Problem, planets: int) -> Model:
    """Give the model with this many planets and with every prior written out, so that no default enters it."""
    model, binning, priors = problem.model, problem.seen.binning, _by_variable(problem.entries)
    sizes = priors.get("step_size", {})

    return dataclasses.replace(
        model,
        planets=[problem.orbit(slot).as_planet() for slot in range(planets)],
        search=problem.blind.as_planet(),
        offset=priors.get("offset"),
        jitter={name: prior for name, prior in priors.get("jitter", {}).items() if name not in model.shared_jitter[1:]},
        slope=priors.get("slope"),
        curvature=priors.get("curvature"),
        steps=[dataclasses.replace(step, size=sizes[step.label]) for step in model.steps],
        indicators=priors.get("coefficient", ()),
        sensitivities=priors.get("sensitivity", {}),
        drifts=priors.get("drift", {}),
        seasonal=next(iter(priors.get("seasonal", {}).values()), None),
        geometry={name: priors[name] for name in problem.geometry if problem.dynamics or name != "star_mass"},
        noise=[name for name in noise_names(model) if name not in ("auto", "gaussian")] or "gaussian",
        noise_priors={name: priors[name] for name in problem.noise_entries if name != "jitter"},
        activity=[each.name for each in problem.indicators],
        activity_steps=model.activity_steps if problem.indicators else None,
        forbid=["planets"],
        nights="combine" if binning.share_nights else "visits" if binning.average else "independent",
        visit=binning.visit,
        preset=model.preset or "default",
        fitted_to=fingerprint(problem.data),
    )


def _by_variable(entries: Iterable[Entry]) -> dict[str, Any]:
    """Each variable's prior; or a mapping from its labels to their priors, if it has a dimension."""
    single: dict[str, Settled] = {}
    labelled: dict[str, dict[str, Settled]] = {}
    for variable, label, prior in entries:
        if label is None:
            single[variable.name] = prior
        else:
            labelled.setdefault(variable.name, {})[label] = prior
    return {**single, **labelled}


def fingerprint(data: RVData) -> str:
    """Give the number of rows, and a digest of their times and one of their values, rounded to survive a text file."""
    columns = data.time.round(6), np.array([data.rv, data.error]).round(4)
    digests = [hashlib.sha256((each + 0.0).astype("<f8").tobytes()).hexdigest()[:8] for each in columns]
    return f"{len(data)} rows {' '.join(digests)}"


def on_other_rows(model: Model, data: RVData) -> str | None:
    """Give a warning if the model was fitted to other rows. It is an error if the rows that it names have moved."""
    if model.fitted_to in (None, fingerprint(data)):
        return None
    try:
        count, _, times, _ = str(model.fitted_to).split()
        same_places = fingerprint(data[: int(count)]).split()[2] == times
    except ValueError:
        raise InputError(f"fitted_to is {model.fitted_to!r}, which no fit wrote. Delete it from the model.") from None
    if (model.set_aside or model.keep) and not same_places:
        raise InputError(
            f"this model was fitted to other rows ({count} of them, and these data have {len(data)}), so its "
            "set_aside and keep may name the wrong ones. Check those two, and then delete fitted_to from the model."
        )
    return (
        f"This model was fitted to other rows ({count} of them, and these data have {len(data)}). Its terms and priors "
        "were chosen for those, and no row was screened again. To infer them afresh, fit without the model."
    )
