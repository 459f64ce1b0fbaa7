"""Bring what an earlier release stored up to the present format. Its summary stays as it was written.

Formats 1 and 2 kept the user's model, and beside it every prior as the fit had settled it. The fitted model is made
from those stored priors alone. The numbers and names below are those of release 00068b8, and must never follow the
present defaults.
"""

from typing import Any

import numpy as np

from jaxrv.data.nights import group_visits
from jaxrv.data.observations import RVData

_VISIT, _MOST_CORRELATED_VISITS, _SECONDARY = 1 / 24, 2000, " (secondary)"
_SPOTS = ("rotation_amplitude", "rotation", "decay", "harmonic_share")
_PARAMETERS = {
    "auto": (),
    "gaussian": (),
    "student-t": ("degrees_of_freedom",),
    "quasi-periodic": ("amplitude", "rotation", "decay", "smoothness"),
    "rotation": ("amplitude", "rotation", "decay", "harmonic_share"),
    "spots": _SPOTS,
    "sharp-spots": _SPOTS,
    "red": ("red_amplitude", "red_time"),
    "nightly": ("nightly_share",),
}


def from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept the noise as one list: the named noise's parameters, and then each instrument's jitter."""
    names = _PARAMETERS[stored["model"]["noise"]]

    def by_name(values: list) -> dict[str, list]:
        return {"jitter": values[len(names) :]} | {name: [value] for name, value in zip(names, values, strict=False)}

    priors = stored["priors"] | {"noise": [each for own in by_name(stored["priors"]["noise"]).values() for each in own]}
    steps = [step | {"noise": by_name(step["noise"])} for step in stored["steps"]]
    for planet in stored["model"]["planets"]:
        # Format 1 cut every prior on K at zero.
        if isinstance(k := planet.get("k"), dict) and k.get("low", -1) < 0 and k.get("prior") != "tabulated":
            k["low"] = 0.0
    return stored | {"priors": priors, "steps": steps, "additions": {}}


def from_format_2(stored: dict[str, Any], data: RVData) -> dict[str, Any]:
    """Format 2 kept what the fit had added apart from the model, and the geometry among the linear parameters."""
    stored = dict(stored)
    model, priors, added = stored["model"], stored["priors"], stored.pop("additions")
    aside, visit = [row for row, _ in added.get("set_aside", ())], added.get("visit", _VISIT)
    listed = sorted(model["planets"], key=lambda own: "t_conjunction" not in own and "t_periastron" not in own)
    planets = [priors["planets"][place] for place in np.argsort(stored["slots"])]
    for slot, own in enumerate(listed):
        planets[slot] = planets[slot] | {name: own[name] for name in ("radius", "inclination") if name in own}
    fitted = model | {
        "planets": planets,
        "search": priors["search"],
        "forbid": ["planets"],
        "set_aside": aside,
        "visit": visit,
        "rotation_period": added.get("rotation"),
        **_linear(model, added, priors["linear"], data.instruments),
        **_noise(model, added, priors["noise"], data.instruments),
    }
    if model["noise"] == "auto" and model.get("nights") != "independent":
        visits = len(group_visits(data[np.delete(np.arange(len(data)), aside)], True, False, visit).data)
        shared = visits > _MOST_CORRELATED_VISITS and "nightly" not in added["noise"]
        fitted["nights"] = "combine" if shared else "visits"
    if added.get("dynamics"):
        fitted["n_body"] = dict(zip(("slots", "step", "star_mass"), added["dynamics"], strict=True))
    steps = stored["steps"]
    if "q" in fitted["geometry"]:
        steps = [step | {"linear": step["linear"][:-1], "geometry": {"q": step["linear"][-1:]}} for step in steps]
    return stored | {"fitted_model": fitted, "steps": steps}


def _linear(model: dict[str, Any], added: dict[str, Any], priors: list, instruments: list[str]) -> dict[str, Any]:
    remaining, degree = iter(priors), max(model["trend"], added.get("trend", 0))

    def take(names: Any) -> dict[str, Any]:
        return {name: next(remaining) for name in names}

    found = {"trend": degree, "offset": take(instruments), **take(("slope", "curvature")[:degree])}
    found |= {"indicators": take(model["indicators"]) or [], "sensitivities": take(added.get("indicators", ()))}
    found["steps"] = [
        {"instrument": name, "time": time, "size": next(remaining)} for name, time, _ in added.get("steps", ())
    ]
    double_lined = len({name.endswith(_SECONDARY) for name in instruments}) > 1
    # Format 1 knew no second stars, whatever their instruments were called.
    names = ["q"] * double_lined + ["inclination", "star_mass"] * bool(added.get("dynamics"))
    return found | {"geometry": dict(zip(names, remaining, strict=False))}


def _noise(model: dict[str, Any], added: dict[str, Any], priors: list, instruments: list[str]) -> dict[str, Any]:
    named = [model["noise"]] if isinstance(model["noise"], str) else model["noise"]
    spots = "sharp-spots" if added.get("harmonics") == 4 else "spots"
    names = [name for name in named if _PARAMETERS[name]]
    names += [spots if name == "rotation" else name for name in added.get("noise", ())]
    remaining = iter(priors)
    found = {
        name: {each: next(remaining) for each in instruments} if name in ("jitter", _SPOTS[0]) else next(remaining)
        for name in ("jitter", *(parameter for name in names for parameter in _PARAMETERS[name]))
    }
    return {"noise": names or "gaussian", "jitter": found.pop("jitter"), "noise_priors": found}
