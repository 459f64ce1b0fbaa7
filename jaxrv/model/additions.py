"""What a fit added to the user's model by itself. With the data and that model, it rebuilds the problem."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxrv.data.nights import VISIT
from jaxrv.kinds import Plain
from jaxrv.model.terms.keplerian import SHORTEST_PERIOD
from jaxrv.model.terms.n_body import Dynamics
from jaxrv.model.terms.steps import Step


class Doubted(NamedTuple):
    """A signal that the noise could also explain. It is held to its own peak, or it would roam over all periods."""

    slot: int
    shortest: float
    longest: float


class Additions(NamedTuple):
    visit: float = VISIT  # days: the longest span over which rows are averaged
    shortest: float = SHORTEST_PERIOD  # of the blind search
    circumbinary: float = 0.0  # the shortest period of an orbit round both stars of a double-lined binary
    leaning: bool = False  # whether the search's priors lean towards the commonest planets
    set_aside: tuple[tuple[int, str], ...] = ()  # each row, and why
    steps: tuple[Step, ...] = ()
    trend: int = 0
    indicators: tuple[str, ...] = ()
    noise: tuple[str, ...] = ()  # keys of `terms.inferred`
    rotation: float | None = None  # the period that the indicators show, whether or not the velocities do
    harmonics: int = 2  # of the rotation
    doubted: tuple[Doubted, ...] = ()
    dynamics: Dynamics | None = None  # of an N-body fit
    reasons: tuple[tuple[str, str], ...] = ()  # each term's name, and why it was added
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def restored(cls, stored: Mapping[str, Plain]) -> "Additions":
        """From `_asdict()` as JSON kept it, with lists for tuples."""

        def frozen(value: Plain) -> Plain:
            return tuple(map(frozen, value)) if isinstance(value, list) else value

        found = cls(**{name: frozen(value) for name, value in stored.items()})
        return found._replace(
            steps=tuple(map(Step._make, found.steps)),
            doubted=tuple(map(Doubted._make, found.doubted)),
            dynamics=Dynamics._make(found.dynamics) if found.dynamics else None,
        )


NOTHING = Additions()
