"""The posterior's density over a space's coordinates. The search, the evidences and the final run all call this."""

import math

import numpy as np

from jaxrv.kinds import Array
from jaxrv.model.defaults import gaussian_stand_in
from jaxrv.model.parameters import Parameters
from jaxrv.orbits.conventions import namespace, replaced
from jaxrv.posterior import labels
from jaxrv.posterior.kernel import Kernel
from jaxrv.posterior.likelihood import coefficients, interleaved
from jaxrv.posterior.space import Space
from jaxrv.sampling.points import Points

LIKELIHOOD, PRIOR = 0, 1  # the first two columns of a point's record hold their logarithms. Its parameters follow.


class Density:
    """The linear parameters are drawn from their Gaussian, given the others and under stand-in priors.

    Their true priors then enter as weights, so the answer is an unbiased estimate of the integral over them. With no
    random numbers they are put at that Gaussian's mode, and the answer is smooth, as a climb needs.
    """

    def __init__(self, space: Space, dtype: str = "float64", plain: bool = False) -> None:
        self.space, self.problem = space, space.problem
        self.kernel = Kernel(self.problem, space.planets, dtype, plain)
        stand_ins = np.reshape(list(map(gaussian_stand_in, self.problem.linear_priors)), (-1, 2)).T
        self._linear_mean, self._linear_scale = (stand_ins * space.collapsed_linear)[..., None]
        self._least_blur = self.problem.scales.error * math.sqrt(2 / max(len(self.problem.rv), 1))  # of any K
        # The density holds one of the n! labellings of n planets that have the same priors.
        self._log_labellings = math.lgamma(1 + self.problem.interchangeable(space.planets).sum())

    def __call__(self, position: np.ndarray, random: np.random.Generator | None = None) -> Points:
        """Evaluate positions, as (point, coordinate), on the host. Only the kernel is compiled."""
        shape = len(position), self.kernel.columns
        normal, blur = (random.normal(size=shape), 0.0) if random else (np.zeros(shape), self._least_blur)
        with np.errstate(all="ignore"):
            log_density, record = self.evaluate(position, normal, blur)
        return Points(position, np.asarray(log_density), np.asarray(record))

    def parameters(self, record: np.ndarray) -> Parameters:
        return self.space.unpack(record[:, 2:].T)

    def evaluate(self, position: Array, normal: Array, blur: float = 0.0) -> tuple[Array, Array]:
        """Give each point's log-density and its record. It is a pure function, which JAX can trace as a whole.

        The `blur` stands for the spread of K where that is not drawn. A climb would else fall into the pole of 1 / K.
        """
        space, xp = self.space, namespace(position)
        table, theta, log_density = space.decode(position)
        log_like = 0 * log_density
        if len(self.problem.rv):
            theta, log_like, log_weight = self._with_linear(theta, normal, blur)
            log_density += log_weight
            table = replaced(table, space.rows.k, theta.k.T)
            table = replaced(table, space.rows.linear, theta.linear.T)
        log_like += sum(observation.log_likelihood(theta) for observation in self.problem.observations)
        log_prior = space.log_prior(table, theta) + self._log_labellings
        if space.anchors is not None:
            log_prior = xp.where(labels.well_labelled(space.anchors, theta.period.T, theta.k.T), log_prior, -np.inf)
        log_density += log_like + log_prior
        record = xp.concatenate([xp.stack([log_like, log_prior]), space.pack(theta)]).T
        return xp.where(xp.isfinite(log_density), log_density, -np.inf), record

    def _with_linear(self, theta: Parameters, normal: Array, blur: float) -> tuple[Parameters, Array, Array]:
        """Draw the collapsed parameters. Give the log-likelihood there, and the log of that draw's weight."""
        space, xp, own, centre = self.space, namespace(theta.k), theta.map(lambda x: x.T), self.problem.centre[:, None]
        given = own.updated(k=own.k * ~space.collapsed[:, None], linear=own.linear + self._linear_mean)
        k_scale = (theta.k * space.scale_is_free / math.sqrt(2) + space.fixed_scale).T
        scale = xp.concatenate([interleaved(k_scale, k_scale), self._linear_scale + 0 * own.linear])
        log_like, log_draw, drawn = self.kernel(theta, coefficients(given, centre).T, scale.T, normal)
        along, across = drawn[:, 0 : 2 * space.planets : 2], drawn[:, 1 : 2 * space.planets : 2]
        k = xp.sqrt(along**2 + across**2)
        # A free scale is an auxiliary variable, with (K / scale)^2 exponential. That cancels the 1 / K of polar
        # coordinates, and keeps the weight bounded for a signal that may be absent.
        free = xp.where(space.scale_is_free, theta.k, 1)
        plain = -xp.log(k**2 + blur**2) / 2
        log_polar = xp.where(space.scale_is_free, xp.log(2 * k / free**3) - (k / free) ** 2, plain)
        theta = theta.updated(
            k=xp.where(space.collapsed, k, theta.k),
            omega=xp.where(space.collapsed, xp.arctan2(across, along), theta.omega),
            linear=xp.where(space.collapsed_linear, drawn[:, 2 * space.planets :] + centre.T, theta.linear),
        )
        return theta, log_like, xp.where(space.collapsed, log_polar, 0).sum(1) - log_draw
