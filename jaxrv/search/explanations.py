"""In plain words, why each term was added."""

from collections.abc import Iterator

from jaxrv.data.limits import MOST_DENSE_ROWS
from jaxrv.model.problem import Problem
from jaxrv.model.terms.regressors import usable
from jaxrv.search import screening
from jaxrv.search.rotation import Rotation

_NOISES = {
    "red": "The velocities wander over days to years, as granulation and plage make them, so red noise was fitted.",
    "nightly": "The visits of one night can share their noise, so they were not counted as independent.",
}


def _reasons(problem: Problem, rotation: Rotation | None) -> Iterator[tuple[str, str]]:
    added, changes = (
        problem.additions,
        {step: (change, named) for step, change, named in screening.changes(problem.data)},
    )
    for step in added.steps:
        change, named = changes.get(step, (None, False))
        if change and named:
            yield "step", f"{change.what}, so {step.instrument} was given a step at {step.time:.1f}."
        else:
            when = f", when {change.what}" if change else ""
            yield "step", f"The zero point of {step.instrument} jumps near {step.time:.1f}{when}, so a step was fitted."
    if added.trend > problem.model.trend:
        shape = "straight" if added.trend == 1 else "curved"
        yield "trend", f"The velocities drift, perhaps with a distant companion, so a {shape} trend was fitted."
    for name in added.indicators:
        yield "indicator", f"The velocities follow {name}, which traces the star's activity, so that part was fitted."
    yield from ((name, _NOISES[name]) for name in added.noise if name in _NOISES)
    if rotation and "rotation" in added.noise:
        shown = f"The star turns in about {rotation.period:.3g} d, by its {' and '.join(rotation.indicators)}"
        yield "rotation", f"{shown}. The velocities show its spots too, so those were fitted."


def explained(problem: Problem, rotation: Rotation | None) -> Problem:
    notes = []
    if not usable(problem.star, problem.additions.steps):
        notes.append("There are no activity indicators, and velocities alone cannot tell a steady spot from a planet.")
    if len(problem.rv) > MOST_DENSE_ROWS:
        notes.append(f"With over {MOST_DENSE_ROWS} visits, correlated noise is not inferred. Name it in a model.")
    reasons, added = tuple(_reasons(problem, rotation)), problem.additions
    return problem.varied(added._replace(reasons=reasons, notes=(*added.notes, *notes)))
