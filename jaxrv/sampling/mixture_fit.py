"""Fit a mixture of Student-t to draws, by expectation-maximisation. Small algebra, so NumPy."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.sampling.cloud import Cloud
from jaxrv.sampling.mixture import FREEDOM

_LEAST_WEIGHT = 0.004  # keeps a minor well within reach of the jumps
_STUCK, _HARMLESS = 10.0, 0.3  # steps, at one point and on average over all
MOST_RESCUED = 4  # at a time
_MOST_GROWN = 16  # components that a fair sample is split into
_GUARD_WEIGHT, _GUARD_WIDTH = 0.03, 1.8


class Components(NamedTuple):
    weight: np.ndarray
    mean: np.ndarray
    scale: np.ndarray

    def take(self, index: np.ndarray) -> "Components":
        return Components(*(field[index] for field in self))

    def marginal(self, kept: np.ndarray) -> "Components":
        return Components(self.weight, self.mean[:, kept], self.scale[:, kept][:, :, kept])


def from_groups(groups: list[np.ndarray], weight: np.ndarray) -> Components:
    """One component for each group of points."""
    # A group too small for a covariance leans on its own variances, and those on the spread of all groups.
    floor = 1e-18 * np.concatenate(groups).var(0) + 1e-24
    scales = []
    for points in groups:
        offset = points - points.mean(0)
        covariance = offset.T @ offset / len(points)
        lean = 1e-9 + (len(points) < 5 * points.shape[1]) * 0.3
        scales.append((1 - lean) * covariance + np.diag(lean * np.diag(covariance) + floor))
    return Components(weight / weight.sum(), np.array([points.mean(0) for points in groups]), np.array(scales))


def log_heights(weight: np.ndarray, factor: np.ndarray, freedom: int = FREEDOM) -> np.ndarray:
    dim = factor.shape[-1]
    constant = math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2) - dim / 2 * math.log(freedom * math.pi)
    return np.log(weight) + constant - np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(1)


def _memberships(components: Components, cloud: Cloud) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each component's share of each point, their squared distances, and the mixture's log-density."""
    factor, power = algebra.cholesky(components.scale), (FREEDOM + cloud.dim) / 2
    distance = cloud.distances(components.mean, algebra.whitener(factor))
    # Shares need no more than float32, in which logarithms are cheaper.
    heights = log_heights(components.weight, factor) + power * math.log(FREEDOM)
    log_parts = heights[:, None].astype(np.float32) - power * np.log(FREEDOM + distance)
    top = log_parts.max(0)
    parts = np.exp(np.maximum(log_parts - top, -60))
    total = parts.sum(0)
    return parts / total, distance, top + np.log(total, dtype=float)


def log_density(components: Components, cloud: Cloud) -> np.ndarray:
    return _memberships(components, cloud)[2]


def refit(
    components: Components, cloud: Cloud, independent: float, passes: int = 3, emphasis: np.ndarray | None = None
) -> Components:
    """Move the components towards the `cloud`, which is worth `independent` independent draws.

    Each keeps some of its old shape, so one that holds few points neither collapses nor is lost.
    """
    old, inertia = components, (cloud.dim + 2) * cloud.count / independent
    for _ in range(passes):
        membership, distance, _ = _memberships(components, cloud)
        if emphasis is not None:
            membership *= (emphasis / emphasis.mean()).astype(np.float32)
        pull = np.divide((FREEDOM + cloud.dim) * membership, FREEDOM + distance, dtype=float)
        total = pull.sum(1) + inertia
        mean = (pull @ cloud.points + inertia * old.mean) / total[:, None]
        scale = inertia * old.scale + cloud.scatters(mean, pull)
        weight = np.maximum(membership.mean(1, dtype=float), _LEAST_WEIGHT)
        components = Components(weight / weight.sum(), mean, scale / total[:, None, None])
    return components


def denoised(components: Components, independent: float) -> Components:
    """Take from each component's shape what differs from the common one by no more than chance."""
    weight, mean, scale = components
    common = algebra.cholesky(np.tensordot(weight, scale, 1))
    whitener, dim = algebra.whitener(common), mean.shape[1]
    values, vectors = algebra.eigh(whitener @ scale @ whitener.T)
    if values.min() < 1e-9:  # wells so unlike that they have no shape in common
        return components
    middle = np.median(np.log(values), axis=1, keepdims=True)
    apart, chance = np.log(values) - middle, 3 * dim / (weight[:, None] * independent + dim)
    axes = common @ vectors * np.exp((middle + apart**3 / (apart**2 + chance)) / 2)[:, None]
    return Components(weight, mean, axes @ axes.swapaxes(1, 2))


def rescue(
    components: Components,
    cloud: Cloud,
    stuck: np.ndarray,
    capacity: int,
    around: Callable[[int], np.ndarray] | None = None,
) -> Components:
    """Add a component wherever walkers stick, given for how many steps each would be `stuck`. The idlest make room.

    It has the shape of the nearest component, or of the draws that `around` makes about the point of an index.
    """
    points, (membership, distance, _) = cloud.points, _memberships(components, cloud)
    harm = np.where(stuck > _STUCK, np.minimum(stuck, 300), 0)
    added: list[Components] = []
    while harm.sum() > _HARMLESS * len(points) and len(added) < MOST_RESCUED:
        worst = int(np.searchsorted(np.cumsum(harm), harm.sum() / 2))
        scale = components.scale[np.argmin(distance[:, worst])]
        if around is not None:
            scale = _shape_of(around(worst), within=scale)
        apart = (((points - points[worst]) @ algebra.whitener(algebra.cholesky(scale)).T) ** 2).sum(1)
        near = (apart < 3 * points.shape[1]) & (harm > 0)
        added.append(Components(np.array([max(near.mean(), _LEAST_WEIGHT)]), points[near].mean(0)[None], scale[None]))
        harm[near] = 0
    kept = np.sort(np.argsort(-membership.mean(1))[: capacity - 1 - len(added)])
    return Components(*map(np.concatenate, zip(components.take(kept), *added, strict=True)))


def _shape_of(points: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Their covariance, but in no direction more than twice as wide as the scale `within`."""
    factor = algebra.cholesky(within)
    values, vectors = algebra.eigh(np.atleast_2d(np.cov(algebra.whitener(factor) @ points.T)))
    axes = factor @ vectors * np.clip(values, 1e-8, 4) ** 0.5
    return axes @ axes.T


def split(components: Components, cloud: Cloud, independent: float, most: int) -> Components:
    """Halve the heaviest components that hold enough draws for two, along their most skewed direction, up to `most`."""
    points, dim, membership = cloud.points, cloud.dim, _memberships(components, cloud)[0]
    share = membership.mean(1)
    heavy = [k for k in np.argsort(-share) if share[k] * independent > 2 * max(1.2 * dim**2, 60)]
    # Components that nothing visits give up their places when the mixture is full.
    idle = [k for k in np.argsort(share) if share[k] * len(points) < 1]
    room = max(most - len(share), 0)
    heavy = heavy[: room + len(idle)]
    parts = [components.take(np.setdiff1d(np.arange(len(share)), heavy + idle[: max(len(heavy) - room, 0)]))]
    for k in heavy:
        weight, mean, scale = components.take(k)
        factor, own = algebra.cholesky(scale), membership[k] > 0.1
        white = np.clip((points[own] - mean) @ algebra.whitener(factor).T, -5, 5)
        skew = (membership[k, own] * (np.einsum("ij,ij->i", white, white) - dim)) @ white
        shift = 0.7 * factor @ skew / (np.linalg.norm(skew) + 1e-300)
        halves = np.array([mean - shift, mean + shift])
        parts.append(Components(np.full(2, weight / 2), halves, np.array([scale - np.outer(shift, shift)] * 2)))
    return Components(*map(np.concatenate, zip(*parts, strict=True)))


def grow(components: Components, points: np.ndarray, independent: float, splits: int = 4) -> Components:
    """Fit and split by turns, for draws that are already a fair sample."""
    cloud = Cloud(points)
    for _ in range(splits):
        components = split(refit(components, cloud, independent), cloud, independent, _MOST_GROWN)
    return refit(components, cloud, independent)


def guarded(components: Components, freedom: int) -> Components:
    """Add one wide component to guard the tails, for a mixture with this many degrees of freedom."""
    weight, mean, scale = components
    scale = scale * (1 + 1.5 / FREEDOM) / (1 + 1.5 / freedom)  # thinner tails need a wider core
    main = np.argmax(weight)
    # Spread among the main component's neighbours widens the guard; spread between far wells must not.
    offset = mean - mean[main]
    near = weight * (np.sum(offset @ algebra.precision(scale[main]) * offset, axis=1) < 100)
    near /= near.sum()
    centred = mean - near @ mean
    guard = _GUARD_WIDTH**2 * (np.tensordot(near, scale, 1) + (near * centred.T) @ centred)
    weight = np.append(weight * (1 - _GUARD_WEIGHT), _GUARD_WEIGHT)
    return Components(weight, np.vstack([mean, near @ mean]), np.concatenate([scale, guard[None]]))
