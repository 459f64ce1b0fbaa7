"""What may be amiss with astrometry, as terms that the search can try. A model lists those that it has, by name."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from jaxrv.data.astrometry import Astrometry, Images
from jaxrv.model.observation import Correction

LIGHT, PARALLAX, SCAN_ANGLE = "companion's light", "parallax refitted", "scan-angle signal"
IMAGE_ERRORS, ZERO_POINT, BOTH_STARS = "image errors scaled", "companion's zero point", "masses from both stars"
COSTLY = ("bad_image", "bad_transit", "image_errors")  # they ease any misfit, whatever its cause
BAD_ROW = -6.0  # in log odds, as for a bad night
_LOST_TRANSIT = 30.0  # mas: the error of a transit that is set aside


def camera(name: str) -> str:
    return f"camera {name}"


def _of_images(images: Images) -> Iterator[tuple[str, Correction]]:
    for row, time in enumerate(images.time.tolist()):
        which = f"image {row} at {time:.1f}"
        reason = f"The position angle of {which} is 180 degrees out, so it was turned."
        yield f"{which} turned", Correction("turned_image", BAD_ROW, reason, ("images", row))
        reason = f"The other images contradict {which}, so it was set aside."
        yield f"{which} set aside", Correction("bad_image", BAD_ROW, reason, ("images", row))
    # The camera with the most images defines north and the scale. Among three or more, any may be the odd one.
    names = list(dict.fromkeys([] if images.camera is None else images.camera[np.argsort(images.time)].tolist()))
    for name in sorted(names, key=lambda name: -np.sum(images.camera == name))[len(names) < 3 :]:
        reason = f"The north and the scale of {name} differ from the other cameras', so they were fitted."
        yield camera(name), Correction("camera", -1.0, reason)
    reason = "The images scatter by more than their errors, so a factor on those was fitted."
    yield IMAGE_ERRORS, Correction("image_errors", -4.0, reason)


def possible(found: Astrometry, has_velocities: bool, is_double_lined: bool) -> dict[str, Correction]:
    """List the corrections that these data could need, each with its prior odds and its reason."""
    listed = dict(_of_images(found.images) if found.images else ())
    if found.epochs:
        for row, time in enumerate(found.epochs.time.tolist()):
            reason = f"The other transits contradict transit {row} at {time:.1f}, so it was set aside."
            listed[f"transit {row} at {time:.1f} set aside"] = Correction(
                "bad_transit", BAD_ROW, reason, ("epochs", row)
            )
        reason = (
            "Gaia's positions vary with the direction of its scans, as when a close neighbour blurs the image. That "
            "mimics orbits at many periods, so it was fitted."
        )
        listed[SCAN_ANGLE] = Correction("scan_angle", -3.0, reason)
    if (found.epochs or found.motions) and (has_velocities or found.images):
        reason = "The centre of light moves less than the star does, so the heaviest companion's light was fitted."
        listed[LIGHT] = Correction("light", -1.0, reason)
    if found.speeds:
        reason = "The companion's velocities are not taken from the centre of mass, so their zero point was fitted."
        listed[ZERO_POINT] = Correction("zero_point", -3.0, reason)
    if is_double_lined:
        reason = "The two stars' velocities and the inclination give both masses, so none was assumed."
        listed[BOTH_STARS] = Correction("both_stars", np.inf, reason)
    if found.parallax and (found.epochs or found.speeds or (is_double_lined and found.images)):
        reason = "The data contradict the parallax of {:.5g} +/- {:.2g} mas, so it was fitted afresh. Check it."
        listed[PARALLAX] = Correction("parallax", -3.0, reason.format(*found.parallax), warns=True)
    return listed


def applied(found: Astrometry, chosen: Mapping[str, Correction]) -> Astrometry:
    """Turn the images and widen the errors that these corrections name. A row that is set aside keeps a density."""

    def rows(name: str, count: int) -> np.ndarray:
        return np.isin(np.arange(count), [each.row[1] for each in chosen.values() if each.row and each.name == name])

    if images := found.images:
        turned, bad = (rows(name, len(images.time))[:, None] for name in ("turned_image", "bad_image"))
        polar, separation = images.polar[:, None], np.hypot(*images.offsets.T)[:, None]
        values = np.where(turned, np.where(polar, images.values + np.array([0, np.pi]), -images.values), images.values)
        errors = np.where(bad, np.where(polar & [False, True], 1.0, separation), images.errors)
        found = dataclasses.replace(found, images=dataclasses.replace(images, values=values, errors=errors))
    if epochs := found.epochs:
        error = np.where(rows("bad_transit", len(epochs.time)), _LOST_TRANSIT, epochs.error)
        found = dataclasses.replace(found, epochs=dataclasses.replace(epochs, error=error))
    return found
