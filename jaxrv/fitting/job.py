"""What every stage of a fit is given beside its data."""

from typing import NamedTuple

from jaxrv.fitting.checkpoint import Checkpoint
from jaxrv.fitting.progress import Progress
from jaxrv.fitting.settings import Settings
from jaxrv.keys import Key


class Job(NamedTuple):
    settings: Settings
    progress: Progress
    checkpoint: Checkpoint = Checkpoint()

    @property
    def key(self) -> Key:
        return Key(self.settings.seed)
