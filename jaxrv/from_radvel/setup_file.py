"""Load a setup file through RadVel, and write its data and its model."""

import csv
import io
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.errors import InputError
from jaxrv.files import check_writable, write_text
from jaxrv.from_radvel import orbits
from jaxrv.from_radvel.priors import SAME, SQUARE, UNSIGNED, Scale, Translator, subjects
from jaxrv.model.config import as_toml
from jaxrv.model.defaults import LARGEST_K, Scales
from jaxrv.model.priors import Choice
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model

_ENDLESS = 1e9  # a decay, in days, or a smoothness, at which that factor of the quasi-periodic kernel is 1
_OPEN = 30.0  # the factor about its starting value, to which a kernel's parameter is held if RadVel leaves it open
_DRIFTS = (
    "{} has no prior, so RadVel's posterior lies at infinite values, where the kernel has no periodic part. Here it "
    "stops at a billion. Give it a prior to keep the rotation in the model."
)
# For each of RadVel's kernels: our noise, our name for each of its parameters, and those of ours that it lacks.
_KERNELS: dict[str, tuple[str, dict[str, str], dict[str, float]]] = {
    "QuasiPerKernel": (
        "separate-quasi-periodic",
        {"gp_amp": "amplitude", "gp_per": "rotation", "gp_explength": "decay", "gp_perlength": "smoothness"},
        {},
    ),
    "PerKernel": (
        "separate-quasi-periodic",
        {"gp_amp": "amplitude", "gp_per": "rotation", "gp_length": "smoothness"},
        {"decay": _ENDLESS},
    ),
    "SqExpKernel": (
        "separate-quasi-periodic",
        {"gp_amp": "amplitude", "gp_length": "decay"},
        {"rotation": 1.0, "smoothness": _ENDLESS},
    ),
    "CeleriteKernel": (
        "separate-celerite",
        {"gp_B": "amplitude", "gp_Prot": "rotation", "gp_L": "decay", "gp_C": "aperiodic"},
        {},
    ),
}


class Converted(NamedTuple):
    data: RVData
    model: Model
    lost: list[str]  # what could not be carried over, in words


def load(path: Path) -> tuple[Any, Any]:
    """Run the setup file, and give its names and RadVel's posterior."""
    if not path.is_file():
        raise InputError(f"there is no file {path}. Give the Python file that you would give to radvel fit -s.")
    try:
        from radvel.utils import initialize_posterior
    except ImportError:
        raise InputError('this command needs RadVel. Install it with: pip install "jaxrv[radvel]".') from None
    try:
        setup, posterior = initialize_posterior(str(path))
        return initialize_posterior(str(path), True) if getattr(setup, "decorr_vars", None) else (setup, posterior)
    except Exception as error:  # whatever the user's code raises
        reason = " ".join(str(error).split())
        raise InputError(f"RadVel could not load {path} ({type(error).__name__}: {reason}). Mend the file.") from None


def _data(setup: Any, parts: list[Any]) -> tuple[RVData, dict[str, str]]:
    """Give the rows, and RadVel's name for the coefficient of each column that one instrument is decorrelated with."""
    instrument = np.concatenate([np.full(len(each.x), each.suffix) for each in parts])
    columns, coefficients = {}, {}
    for each in parts:
        for name, values in dict(each.decorr_vectors).items():
            if np.isfinite(values).all():  # RadVel leaves out any other
                columns[label := f"{name}_{each.suffix}"] = np.zeros(len(instrument))
                columns[label][instrument == each.suffix] = values - np.mean(values)
                coefficients[label] = f"c1_{name}_{each.suffix}"
    time, rv, error = (np.concatenate([getattr(each, name) for each in parts]) for name in ("x", "y", "yerr"))
    return RVData(time, rv, error, instrument, indicators=columns, name=str(setup.starname)), coefficients


def _linear(given: Translator, name: str, reach: float) -> Choice:
    """A free parameter with no prior takes our broad default, and so does one that RadVel solves for."""
    solved = name.startswith("gamma") and getattr(given.parameters[name], "linear", False) and not given.varies(name)
    if solved or (given.varies(name) and not given.has_prior(name)):
        return None
    return given.settled(name, (given.value(name) - LARGEST_K * reach, given.value(name) + LARGEST_K * reach))


def _process(given: Translator, parts: list[Any], scales: Scales, lost: list[str]) -> dict[str, Any]:
    """Give the model's noise and its priors."""
    if not (own := [each for each in parts if hasattr(each, "kernel")]):
        return {"noise": "gaussian"}
    kind = type(own[0].kernel).__name__
    if kind not in _KERNELS or any(type(each.kernel).__name__ != kind for each in own):
        lost.append("jaxrv needs the same built-in kernel for every instrument. The model has no Gaussian process.")
        return {"noise": "gaussian"}
    noise, ours, absent = _KERNELS[kind]
    priors: dict[str, Any] = dict(absent)

    def settled(name: str, scale: Scale, low: float, high: float) -> Choice:
        start = scale.ours(abs(given.value(name)))
        return given.settled(
            name, (low * start / _OPEN, max(high, start * _OPEN)), (low * start * 1e-6, math.inf), scale
        )

    for stem, variable in ours.items():
        # As in RadVel, a name says by its beginning which of the kernel's parameters it is.
        rivals = tuple(other for other in ours if other != stem and other.startswith(stem))
        names = {x.suffix: next(n for n in x.hnames if n.startswith(stem) and not n.startswith(rivals)) for x in own}
        first, *others = dict.fromkeys(names.values())
        scale = SQUARE if stem == "gp_B" else SAME
        if variable != "amplitude":
            # The likelihood levels off as C grows, so under a flat prior RadVel's chains drift off towards infinity.
            drifts = variable == "aperiodic" and given.varies(first) and not given.has_prior(first)
            priors[variable] = settled(first, scale, variable != "aperiodic", _ENDLESS * drifts)
            lost += [_DRIFTS.format(first)] * drifts
            lost += [f"{', '.join(others)}: instruments must share this, so all follow {first}."] * bool(others)
        elif not others and len(own) == len(parts):
            noise, priors[variable] = f"{noise}-tied", settled(first, scale, 0, scales.spread)
        else:
            each = {name: settled(theirs, scale, 0, scales.spread) for name, theirs in names.items()}
            priors["rotation_amplitude"] = dict.fromkeys((part.suffix for part in parts), 0.0) | each
            lost += ["Some instruments share an amplitude. Each has its own in the model."] * (
                len(others) + 1 < len(own)
            )
    return {"noise": noise, "noise_priors": priors}


def convert(setup: Any, posterior: Any) -> Converted:
    given, parts, lost = Translator(posterior), posterior.likelihood.like_list, list[str]()
    data, coefficients = _data(setup, parts)
    scales = Problem(data, Model(noise="gaussian", nights="independent")).scales
    powers = {"dvdt": 1, "curv": 2}
    degree = max([0, *(n for name, n in powers.items() if given.varies(name) or given.value(name))])
    slope, curvature = (_linear(given, name, scales.spread / scales.baseline**n) for name, n in powers.items())
    widest, star = (0.0, LARGEST_K * scales.spread), getattr(setup, "stellar", {})
    reach = {label: LARGEST_K * scales.spread / np.ptp(values) for label, values in data.indicators.items()}
    model = Model(
        planets=[orbits.planet(given, setup, n + 1, scales, lost) for n in range(posterior.params.num_planets)],
        offset={x.suffix: own for x in parts if (own := _linear(given, x.gamma_param, scales.spread)) is not None},
        jitter={x.suffix: given.settled(x.jit_param, widest, scale=UNSIGNED) for x in parts},
        trend=degree,
        slope=slope if degree else None,
        curvature=curvature if degree > 1 else None,
        time_base=float(setup.time_base) if degree else None,
        indicators={label: given.settled(name, (-reach[label], reach[label])) for label, name in coefficients.items()},
        **_process(given, parts, scales, lost),
        star_mass=(float(star["mstar"]), float(star.get("mstar_err", 0))) if "mstar" in star else None,
        forbid=["planets"],
        nights="independent",
    )
    lost += [
        f"The {type(x).__name__} prior on {', '.join(subjects(x)) or 'the model'} is left out." for x in given.unused
    ]
    return Converted(data, model, lost)


def _as_csv(data: RVData) -> str:
    stream, names = io.StringIO(), ["time", "rv [m/s]", "error [m/s]", "instrument", *data.indicators]
    columns = data.time, data.rv, data.error, data.instrument, *data.indicators.values()
    csv.writer(stream).writerows([names, *zip(*(each.tolist() for each in columns), strict=True)])
    return stream.getvalue()


def write(path: Path, folder: Path) -> list[str]:
    """Write data.csv and model.toml, and give what could not be carried over. No other text is ever overwritten."""
    check_writable(folder)
    data, model, lost = convert(*load(path))
    remarks = [f"The model of RadVel's setup file {path.name}.", *(f"Not carried over: {text}" for text in lost)]
    texts = {folder / "data.csv": _as_csv(data), folder / "model.toml": as_toml(model, remarks)}
    for target, text in texts.items():
        if target.exists() and target.read_bytes() != text.encode():
            raise InputError(f"{target} exists, and would be overwritten. Delete it, or choose another --out.")
    for target, text in texts.items():
        write_text(target, text)
    return lost
