"""Rows that are bad on the evidence of everything but their velocity, and what is known of the instruments."""

import dataclasses
import re
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.data import indicators
from jaxrv.data.observations import FULL_DATE, RVData
from jaxrv.data.reading.units import possible_offsets
from jaxrv.model.priors import Normal
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model, may_add
from jaxrv.model.terms.steps import Step
from jaxrv.search.account import Account, Reason
from jaxrv.search.checks import Check
from jaxrv.search.duplicates import twins

_FAR_LINE, _OTHER_LINE = 8.0, 25.0  # standard deviations: beyond spots and flares; and of another star or mask
_LEAST_STRETCH = 3  # rows
_FAINT = 5.0  # times the median error: a twenty-fifth of the usual light
# A change to an instrument alters the lines' width by a few percent. Beyond this ratio, and short of a change of unit,
# they were measured with another mask, which moves the zero point by up to this many m/s.
_OTHER_WIDTH, _OTHER_MASK = (1.15, 10.0), 1000.0
_FEW = 0.15  # of an era's rows. More than that are a second kind of data, unless they are far off.
# So few visits hardly measure a jitter, and so many such jitters are slow to sample and tell nothing apart.
_FEW_VISITS, _MANY_INSTRUMENTS = 20, 8


class Change(NamedTuple):
    instrument: str  # a pattern for its name
    date: float  # Julian
    scale: float  # of the step, in m/s
    what: str


_HARPS = r"harps(?![\W_]*n)"
CHANGES = (
    Change(_HARPS, 2457170.0, 15.0, "HARPS's fibres were changed in 2015"),
    Change(_HARPS, 2459000.0, 5.0, "HARPS was warmed up in 2020"),
    Change("hires|keck", 2453236.0, 5.0, "HIRES's detector was changed in 2004"),
    Change("espresso", 2458655.0, 5.0, "ESPRESSO's fibre link was changed in 2019"),
)


def changes(data: RVData) -> list[tuple[Step, Change, bool]]:
    """Each known change that an instrument's rows span, and whether its name says that it is that instrument."""
    offset = data.time_offset if data.time_offset is not None else (*possible_offsets(data.time), 0.0)[0]
    found = []
    for name in data.instruments:
        time = data.time[data.instrument == name]
        named = [change for change in CHANGES if re.search(change.instrument, name.lower())]
        for change in named or CHANGES:
            date = change.date - (offset if time[0] < FULL_DATE else 0)
            if time.min() < date < time.max():
                found.append((Step(name, date, Normal(0.0, change.scale)), change, bool(named)))
    return found


def _changes_its_mask(data: RVData, step: Step) -> bool:
    """Compare the lines' widths in the few spectra nearest to each side of a step."""
    data = data[np.argsort(np.abs(data.time - step.time))]
    for name, width in data.activity_indicators().items():
        own = (data.instrument == step.instrument) & (width > 0)
        sides = [width[own & side][:5] for side in (data.time < step.time, data.time > step.time)]
        if "fwhm" in name.lower() and all(map(len, sides)):
            narrow, wide = sorted(map(np.median, sides))
            return bool(_OTHER_WIDTH[0] < wide / narrow < _OTHER_WIDTH[1])
    return False


def place(data: RVData, step: Step) -> tuple[str, int]:
    """Say which rows a step divides. Two steps with no row between them are one."""
    return step.instrument, int(np.sum(data.time[data.instrument == step.instrument] < step.time))


def known_steps(data: RVData, given: Sequence[Step]) -> dict[Step, Change]:
    """List the changes of the instruments that the data name, but for those that the `given` steps cover."""
    found, taken = {}, {place(data, step) for step in given}
    for step, change, named in changes(data):
        if named and place(data, step) not in taken:
            if _changes_its_mask(data, step):
                step = dataclasses.replace(step, size=Normal(0.0, _OTHER_MASK))
                change = change._replace(what=f"{change.what}, and the lines' widths show another mask on each side")
            found[step] = change
            taken.add(place(data, step))
    return found


def without_rows(data: RVData, model: Model, account: Account, rows: Mapping[int, Reason]) -> tuple[Model, Account]:
    """Set these rows aside, but for those that the user keeps or has already set aside."""
    new = {row: reason for row, reason in rows.items() if row not in (*model.keep, *model.set_aside)}
    left = np.setdiff1d(np.arange(len(data)), [*model.set_aside, *new])
    for name in set(data.instruments) - set(data.instrument[left].tolist()):
        del new[next(row for row in new if data.instrument[row] == name)]  # an instrument is never given up
    return dataclasses.replace(model, set_aside=[*model.set_aside, *new]), account._replace(
        rows={**account.rows, **new}
    )


def screened(problem: Problem, account: Account) -> tuple[Problem, Account]:
    """Set the bad spectra aside and add the instruments' known steps, as far as the model allows."""
    data, model, rows_aside = problem.data, problem.model, dict[int, Reason]()
    rescaled = _changes_of_unit(data)
    for kept, repeated, rows, same_light in twins(data[problem.kept]):
        dropped = same_light and may_add(model, "set_aside")
        facts = {
            "instrument": repeated,
            "other": kept,
            "count": len(rows),
            "same_light": same_light,
            "dropped": dropped,
        }
        account = account.adding(checks=[Check("duplicates", facts, problem.scales.error * (same_light > dropped))])
        if dropped:  # the instrument keeps one row, which its own offset takes all of
            rows_aside |= dict.fromkeys(problem.kept[rows].tolist(), Reason("repeated", facts))
    if may_add(model, "set_aside"):
        model, account = without_rows(data, model, account, rows_aside | suspect_rows(data, rescaled))
        problem = problem.under(model)
    account = account.adding(checks=(Check("indicator unit", facts) for facts in rescaled.values()))
    small = [
        name for name, own in zip(problem.data.instruments, problem.members, strict=True) if own.sum() < _FEW_VISITS
    ]
    left_open = not (problem.model.shared_jitter or isinstance(problem.model.jitter, Mapping))
    if may_add(problem.model, "shared_jitter") and left_open and len(small) >= _MANY_INSTRUMENTS:
        problem, account = (
            problem.varied(shared_jitter=small),
            account.adding(terms=[Reason("shared_jitter", {"count": len(small)})]),
        )
    if may_add(problem.model, "step"):
        known = known_steps(problem.data[problem.kept], problem.model.steps)
        problem = problem.varied(steps=[*problem.model.steps, *known])
        reasons = [Reason("known step", {"step": step, "change": change.what}) for step, change in known.items()]
        account = account.adding(terms=reasons)
    return problem, account


def _eras(data: RVData) -> np.ndarray:
    era = data.instrument_index
    for step, *_ in changes(data):
        era = era + len(data.instruments) * ((data.instrument == step.instrument) & (data.time > step.time))
    return era


def _changes_of_unit(data: RVData) -> dict[str, dict[str, object]]:
    """Find the indicators with a stretch of values that are far off, and would be ordinary after a power of ten."""
    found, era, order = {}, _eras(data), np.lexsort((data.time, data.instrument_index))
    for name, values in data.activity_indicators().items():
        usual = indicators.standards(values, era)
        far = np.abs(indicators.scores(values, era, usual)) > _FAR_LINE
        if far.sum() < _LEAST_STRETCH or np.count_nonzero(np.diff(far[order])) > 2:
            continue
        for factor in (1000, 100, 0.01, 0.001):
            score = indicators.scores(values / factor, era, usual)[far]
            if np.median(np.abs(score)) < 3 and score.std() > 0.1:
                found[name] = {"column": name, "count": int(far.sum()), "factor": factor, "time": data.time[far].min()}
    return found


def suspect_rows(data: RVData, rescaled: Container[str] = ()) -> dict[int, Reason]:
    """Find spectra of the wrong star or of hardly any light, each with its reason.

    The `rescaled` indicators change their unit part of the way through, so they judge no row.
    """
    era = _eras(data)

    def rare(odd: np.ndarray, group: np.ndarray) -> np.ndarray:
        return np.flatnonzero(odd & (np.bincount(group, odd)[group] <= _FEW * np.bincount(group)[group]))

    usual = np.array([np.median(data.error[data.instrument == name]) for name in data.instruments])
    ratio = data.error / usual[data.instrument_index]
    found = {row: Reason("faint", {"ratio": ratio[row]}) for row in rare(ratio > _FAINT, data.instrument_index)}
    for name, values in data.indicators.items():
        if indicators.LINE_SHAPE.match(name.lower()) and name not in rescaled:
            # Archives write a missing value as 0 or as a large negative number.
            distance = np.abs(indicators.scores(np.where((values == 0) | (values <= -9999), np.nan, values), era))
            for row in np.union1d(rare(distance > _FAR_LINE, era), np.flatnonzero(distance > _OTHER_LINE)):
                found[row] = Reason("line shape", {"name": name, "distance": distance[row]})
    return {int(row): reason for row, reason in found.items()}
