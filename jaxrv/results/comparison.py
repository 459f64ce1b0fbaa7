"""Several fits of the same rows, side by side."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrv.errors import InputError
from jaxrv.model.closing import fingerprint
from jaxrv.model.config import plain
from jaxrv.posterior import predict
from jaxrv.results import export
from jaxrv.results.fitted import Fitted
from jaxrv.results.goodness import statistics
from jaxrv.sampling.evidence import HEAVY_TAIL
from jaxrv.search.counting import assumed_planets

_DRAWS = 1000  # for leave-one-out


def _check_alike(fits: Mapping[str, Fitted]) -> None:
    (first, one), *others = fits.items()
    for name, other in others:
        both, models = f"{first} and {name}", (one.record.fitted_model, other.record.fitted_model)
        if fingerprint(one.record.data) != fingerprint(other.record.data):
            raise InputError(f"{both} are fits of different rows, so they cannot be compared. Fit one file twice.")
        if plain(one.record.data.astrometry) != plain(other.record.data.astrometry) or not len(one.record.data):
            raise InputError(f"{both} can be compared only if both have velocities, and the same astrometry.")
        photometry = [
            (x.transits.windows, x.record.fitted_model.light_curves) if x.transits else () for x in (one, other)
        ]
        if photometry[0] != photometry[1]:
            raise InputError(
                f"{both} model different rows of their light curves, or give them another noise, so they cannot be "
                "compared. Make the second model by editing the first one's fitted-model.toml."
            )
        if set(models[0].set_aside) != set(models[1].set_aside):
            rows = sorted({*models[0].set_aside, *models[1].set_aside})
            raise InputError(
                f"{both} set different rows aside, so they cannot be compared. Fit both again with set_aside = {rows} "
                'and forbid = ["set_aside"] in their models.'
            )
        if not np.array_equal(one.problem.share, other.problem.share):
            raise InputError(
                f"{both} average the rows of a night differently, so they cannot be compared. Fit both again with "
                f'nights = "visits" and visit = {one.problem.seen.binning.visit:.6g} in their models.'
            )


def _leave_one_out(fitted: Fitted) -> dict[str, float]:
    """By Pareto-smoothed importance sampling (Vehtari, Gelman & Gabry 2017), as ArviZ does it."""
    import arviz

    density = predict.pointwise_log_likelihood(fitted.problem, fitted.some(_DRAWS))[None]
    group = {"rv": (("chain", "draw", "visit"), density)}
    with warnings.catch_warnings(action="ignore"):  # of a large Pareto k, which is counted below
        found = arviz.loo(export.as_arviz({"posterior": group, "log_likelihood": group}), pointwise=True, reff=1.0)
    return {
        "loo": float(found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd),
        "loo_error": float(found.se),
        "loo_unreliable_visits": int(np.sum(np.asarray(found.pareto_k) > HEAVY_TAIL)),
    }


def _figures(name: str, fitted: Fitted) -> dict[str, Any]:
    summary = fitted.record.summary
    planets = len(summary["planets"])
    evidence = summary.get("dynamics", summary.get("astrometry", {})).get("log_evidence")
    evidence = evidence or summary["log_evidence"][str(planets)]
    return {
        "result": name,
        "planets": planets,
        "assumed_planets": assumed_planets(fitted.problem),
        "converged": summary["converged"],
        "log_evidence": evidence["value"],
        "log_evidence_error": evidence["error"],
        **(summary.get("statistics") or statistics(fitted.problem, fitted.best, fitted.some(_DRAWS))),
        **_leave_one_out(fitted),
    }


def compare(fits: Mapping[str, Fitted]) -> list[dict[str, Any]]:
    """Give each fit's evidence, information criteria, rms and leave-one-out score, if all saw the same visits."""
    _check_alike(fits)
    return [_figures(name, fitted) for name, fitted in fits.items()]


def as_text(compared: list[dict[str, Any]]) -> str:
    table = [["Result", "Planets", "Parameters", "ln evidence", "BIC", "AICc", "rms (m/s)", "Leave-one-out"]]
    notes = ["A higher evidence or leave-one-out score is better, and so is a lower BIC or AICc."]
    for each in compared:
        name, aicc = each["result"], "undefined" if each["aicc"] is None else f"{each['aicc']:.1f}"
        evidence = f"{each['log_evidence']:.2f} +/- {each['log_evidence_error']:.2f}"
        counts = str(each["planets"]), str(each["parameters"])
        table.append([name, *counts, evidence, f"{each['bic']:.1f}", aicc, f"{each['rms']:.3g}", f"{each['loo']:.1f}"])
        if each["assumed_planets"]:
            notes.append(f"{name} assumes {each['assumed_planets']} of its planets, which its model lists.")
        if each["loo_unreliable_visits"]:
            notes.append(f"The leave-one-out score of {name} is unreliable at {each['loo_unreliable_visits']} visits.")
        if not each["converged"]:
            notes.append(f"{name} did not converge.")
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n".join([*lines, "", *notes])
