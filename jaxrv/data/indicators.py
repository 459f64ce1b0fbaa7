"""Which columns trace the star's activity, and how to make them comparable."""

import re

import numpy as np

# Neither an error, nor the value in one order of the spectrum.
_PIPELINE = r"(?!.*(err|sig|unc|_\d{2,3}$))((ccf|spectro|drs|serval)[\W_]*)?"
ACTIVITY = re.compile(
    rf"{_PIPELINE}(fwhm|bis|contrast|crx|dlw|(log)?\W*_?r\W*_?hk|s$|s\W*_?(val|ind|mw|hk)|i?_?h\W*_?(a$|alpha|ind)"
    r"|na$|na_?d|ca$|ca_?ii|activity)"
)
LINE_SHAPE = re.compile(rf"{_PIPELINE}(fwhm|bis|contrast)")  # a spectrum of the wrong star shows in these

_LEAST_ROWS = 5  # of an era, for its centre and scale to mean anything
_MAD_TO_SD = 1.4826


def robust_scale(values: np.ndarray) -> float:
    """The standard deviation of a normal sample, from its median absolute deviation."""
    return _MAD_TO_SD * float(np.median(np.abs(values - np.median(values))))


def standards(values: np.ndarray, era: np.ndarray) -> dict[int, tuple[float, float]]:
    """The centre and scale of the values in each era that has enough of them, and in which they vary."""
    groups = {int(label): values[(era == label) & np.isfinite(values)] for label in np.unique(era)}
    found = {label: (np.median(own), robust_scale(own)) for label, own in groups.items() if len(own) >= _LEAST_ROWS}
    return {label: (float(centre), scale) for label, (centre, scale) in found.items() if scale > 0}


def scores(values: np.ndarray, era: np.ndarray, known: dict[int, tuple[float, float]] | None = None) -> np.ndarray:
    """Each value in standard deviations from its era's centre, or NaN. `known` gives other values' `standards`."""
    score = np.full(len(values), np.nan)
    for label, (centre, scale) in (standards(values, era) if known is None else known).items():
        score[era == label] = (values[era == label] - centre) / scale
    return score
