"""The prior of the next star: a population's density, averaged over its own uncertainty."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from jaxrv.model.priors import Prior

Family = TypeVar("Family", bound=Prior)
_QUANTILES = 200  # of each member


def closest(members: Sequence[Family], parameters: Sequence[str]) -> Family:
    """Give the member of a family that best predicts draws from the mixture of these: it has the least divergence.

    A fit needs its priors in closed form, and the mixture itself has none. The parameters are positive.
    """
    from scipy.optimize import minimize

    shares = (np.arange(_QUANTILES) + np.random.default_rng(0).random((len(members), 1))) / _QUANTILES
    values = np.concatenate([member.quantile(own) for member, own in zip(members, shares, strict=True)])

    def member(own: list[float]) -> Family:
        return dataclasses.replace(members[0], **dict(zip(parameters, own, strict=True)))  # type: ignore[type-var]

    logs = np.log([[getattr(each, name) for name in parameters] for each in members])
    bounds = list(zip(logs.min(0) - 2, logs.max(0), strict=True))
    best = minimize(
        lambda x: -member(np.exp(x).tolist()).log_density(values).mean(),
        logs.mean(0),
        method="Nelder-Mead",
        bounds=bounds,
    )
    return member([float(f"{x:.3g}") for x in np.exp(best.x)])
