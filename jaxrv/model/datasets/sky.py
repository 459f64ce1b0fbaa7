"""All of a star's astrometry, and the parameters that it adds to the velocities' own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.data.astrometry import Astrometry
from jaxrv.errors import InputError
from jaxrv.model.datasets.gaia_epochs import JITTER, JITTER_PRIOR, GaiaEpochs
from jaxrv.model.datasets.imaging import Imaging
from jaxrv.model.datasets.proper_motions import ProperMotions
from jaxrv.model.defaults import ANY_NUMBER, Variable, settle
from jaxrv.model.priors import Choice, LogUniform, Normal, Prior, Settled, Uniform
from jaxrv.model.terms.base import Geometric
from jaxrv.model.terms.keplerian import Planet
from jaxrv.model.terms.n_body import INCLINATION, STAR_MASS, isotropic

PARALLAX, NODE = Variable("parallax", "mas"), Variable("node", "deg", "planet", ANY_NUMBER)
FLUX_RATIO = Variable("flux_ratio", "", "planet", vanishes=True)
# Where the cause of a trend lies: its angle from the line of sight, and its position angle.
TREND_TILT = Variable("trend_tilt", "deg", domain=(0.0, 90.0), vanishes=True)
TREND_ANGLE = Variable("trend_angle", "deg", domain=ANY_NUMBER)
VARIABLES = (PARALLAX, NODE, FLUX_RATIO, TREND_TILT, TREND_ANGLE, JITTER)
OF_EACH_PLANET = (INCLINATION.name, NODE.name, FLUX_RATIO.name)
ANY_DIRECTION, _ANY_PARALLAX = Uniform(0.0, 360.0), LogUniform(0.01, 1000.0)
Kind = ProperMotions | GaiaEpochs | Imaging


class Sky(NamedTuple):
    motions: ProperMotions | None
    epochs: GaiaEpochs | None
    images: Imaging | None
    slope: np.ndarray | None  # the place of the trend's slope among the linear parameters

    @classmethod
    def of(cls, found: Astrometry, planets: Sequence[Planet], epoch: float, linear: Sequence[str]) -> "Sky":
        """`epoch` is a Julian date, and `linear` names the linear parameters."""
        return cls(
            ProperMotions.of(found, epoch) if found.motions else None,
            GaiaEpochs.of(found.epochs, epoch) if found.epochs else None,
            Imaging.of(found.images, [each.imaged for each in planets], epoch) if found.images else None,
            np.array([linear.index("slope")]) if "slope" in linear and (found.motions or found.epochs) else None,
        )

    @property
    def kinds(self) -> dict[str, Kind]:
        named = {"proper_motions": self.motions, "epochs": self.epochs, "images": self.images}
        return {name: kind for name, kind in named.items() if kind is not None}

    @property
    def measurements(self) -> int:
        """Their number, less the linear parameters that are integrated out."""
        own = [kind.share.sum() for kind in (self.epochs, self.images) if kind is not None]
        return int(sum(own)) + 4 * (self.motions is not None) - 4 * (self.epochs is not None)

    def geometry(self, found: Astrometry, planets: Sequence[Planet], star_mass: object) -> list[Geometric]:
        check(found, star_mass)
        parallax = _ANY_PARALLAX if found.parallax is None else _measured(found.parallax)
        priors = {STAR_MASS: _measured(star_mass), PARALLAX: parallax}
        priors |= {JITTER: JITTER_PRIOR} if self.epochs is not None else {}
        priors |= {TREND_TILT: isotropic(90.0), TREND_ANGLE: ANY_DIRECTION} if self.slope is not None else {}
        own = [Geometric(variable, prior, _middle(prior)) for variable, prior in priors.items()]
        for slot, planet in enumerate(planets):
            # A planet with a radius transits.
            tilt = 90.0 if planet.inclination is None and planet.radius is not None else planet.inclination
            choices: list[tuple[Variable, Choice, Prior | None]] = [
                (INCLINATION, tilt, isotropic(180.0)),
                (NODE, planet.node, ANY_DIRECTION),
            ]
            if any(each.flux_ratio is not None for each in planets):
                choices.append((FLUX_RATIO, planet.flux_ratio or 0.0, None))
            own += [Geometric(each[0], prior := settle(*each), _middle(prior), slot) for each in choices]
        return own


def check(found: Astrometry, star_mass: object) -> None:
    if star_mass is None:
        raise InputError("astrometry gives masses only beside the star's. Give --star-mass, or star_mass=, in suns.")
    if found.parallax is None and found.epochs is None:
        raise InputError("this astrometry has no parallax. Give --parallax MAS,ERROR, or parallax= to jaxrv.read.")


def _measured(given: object) -> Settled:
    value, error = np.append(np.array(given, float), 0.0)[:2].tolist()
    return Normal(value, error, low=0.0) if error else value


def _middle(prior: Settled) -> float:
    return float(prior.quantile(0.5) if isinstance(prior, Prior) else prior)
