"""Priors for `Model` and `Planet`. Each has `log_density`, `cdf` and `quantile`."""

from jaxrv.model.priors import (
    KIPPING_2013,
    Beta,
    Bounds,
    Custom,
    LogUniform,
    ModifiedJeffreys,
    Normal,
    Rayleigh,
    Uniform,
)

__all__ = [
    "KIPPING_2013",
    "Beta",
    "Bounds",
    "Custom",
    "LogUniform",
    "ModifiedJeffreys",
    "Normal",
    "Rayleigh",
    "Uniform",
]
