"""A model is a sum of terms. Each has a file here, with its variables and their default priors.

To add a noise term, write its file and name it in `NOISES`.
"""

from jaxrv.model.terms.activity import IndicatorNoise, SharedCycle, SharedSpots
from jaxrv.model.terms.nightly import Nightly
from jaxrv.model.terms.noise import NoiseTerm
from jaxrv.model.terms.quasi_periodic import QuasiPeriodic
from jaxrv.model.terms.red import Red
from jaxrv.model.terms.rotation import Rotation, Spots
from jaxrv.model.terms.separate import Celerite, Separate
from jaxrv.model.terms.student_t import StudentT

# What each name for `Model.noise` adds to the jitter. With "auto" the fit chooses among those in `INFERRED`.
NOISES: dict[str, tuple[NoiseTerm, ...]] = {
    "auto": (),
    "gaussian": (),
    "student-t": (StudentT(),),
    "quasi-periodic": (QuasiPeriodic(),),
    "rotation": (Rotation(),),
    "spots": (Spots(harmonics=2),),
    "sharp-spots": (Spots(harmonics=4),),
    "activity": (IndicatorNoise(), SharedSpots(), SharedCycle()),
    "rough-activity": (IndicatorNoise(), SharedSpots(smooth=False), SharedCycle()),
    "cycle": (IndicatorNoise(), SharedCycle()),
    "red": (Red(),),
    "nightly": (Nightly(),),
    "scaled-quasi-periodic": (Separate(QuasiPeriodic(), tied=False, independent=False),),
    "separate-rotation": (Separate(Rotation(), tied=False),),
    "separate-quasi-periodic": (Separate(QuasiPeriodic(), tied=False),),
    "separate-quasi-periodic-tied": (Separate(QuasiPeriodic(), tied=True),),
    "separate-celerite": (Separate(Celerite(), tied=False),),
    "separate-celerite-tied": (Separate(Celerite(), tied=True),),
}
INFERRED = ("red", "nightly", "sharp-spots", "rough-activity")
