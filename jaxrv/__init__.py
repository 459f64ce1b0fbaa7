"""Find and measure planets in radial-velocity data. The names here are the public interface: see docs/api.md."""

import importlib
from typing import Any

__version__ = "0.3.0"

# Each name is imported on first use, so that `jaxrv inspect` and `--help` do not wait for JAX.
_HOMES = {
    "InputError": "errors",
    "RVData": "data.observations",
    "read": "data.reading.reader",
    "example": "data.example",
    "Model": "model.specification",
    "Planet": "model.terms.keplerian",
    "read_model": "model.config",
    "fit": "api.fit",
    "evidences": "api.fit",
    "target": "api.fit",
    "compare": "api.compare",
    "periodogram": "api.periodogram",
    "Result": "api.result",
    "load": "api.result",
    "solve_kepler": "orbits.kepler",
    "radial_velocity": "orbits.curve",
    "n_body_velocity": "orbits.n_body",
    "conjunction_time": "orbits.conventions",
    "periastron_time": "orbits.conventions",
    "mean_anomaly": "orbits.conventions",
    "to_paper_angles": "orbits.conventions",
    "from_paper_angles": "orbits.conventions",
    "sample": "sampling.chain",
    "autocorrelation": "sampling.autocorrelation",
    "autocorrelation_time": "sampling.autocorrelation",
    "stack": "population.batch",
    "log_likelihood": "population.batch",
    "limits": "planning.limits",
    "plan": "planning.nights",
}
_MODULES = ("plots", "population", "priors")
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxrv.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxrv' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxrv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
