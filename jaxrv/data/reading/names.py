"""What a column's title says: its role, its unit and its time system."""

import contextlib
import functools
import math
import re
import warnings

_VELOCITY = r"(rvs?|vrad|vr|rvel|radvel|mnvel|vel|velocity|velocities|radialvelocity|radialvelocities|rvc|drvc?|v|y)"
_ERROR = r"(e|s|d|u|err|errs|error|errors|sig|sigma|unc|uncert|uncertainty|uncertainties|std|stdev|sd|\u03c3)"
_INSTRUMENT = r"(ins|inst|instr|instrument|spectrograph)s?"
CATALOGUES = "hd|hip|hr|gj|gl|tic|toi|koi|kic|epic"
STAR_TITLES = ("star", "name", "starname", "host", "hostname", "target")
# Within a role, earlier patterns win.
_ROLES = {
    "error": (
        rf"(?!drvc?$)({_ERROR}(of|in|on)?{_VELOCITY}|{_VELOCITY}{_ERROR}|errvel)",
        r"(1?sigma|err|errs|error|errors|sig|unc|uncert|uncertainty|uncertainties|e|\u03c3)",
    ),
    "time": (
        r"(bjd|jdb|rjd|rbjd|btjd|bkjd|bmjd|barycentricjuliandate)(tdb|utc|tt)?",
        r"(h?jd|mjd|hmjd|tjd|[bh]jul|juliandate|julianday)(tdb|utc|tt|obs|mid)?",
        r"(obs)?(time|times|t|epoch|x|days?)(bjd|jd|mjd|obs|utc|tdb)?",
        r"(obs|ut|utc)?(date|datetime|timestamp|utc?)(obs|utc?|bjd|jd)?",
    ),
    "rv": (
        r"rvmlcnzp|avc|crv|cbcrv|corrected(rv|vel)|(rv|vel)corrected",  # each archive's corrected velocities
        rf"(?![vy]$){_VELOCITY}",
        rf"(bary|helio|rel|relative|delta|abs|ccf){_VELOCITY}",
        r"(rv|vrad).+",
        "[vy]|value",
    ),
    "instrument": (
        "tel",
        rf"{_INSTRUMENT}(name)?",
        rf"{_INSTRUMENT}(id|code)",
        r"telescope(id|name)?|dataset|set|source|observatory|facility|spec",
    ),
    "star": (rf"(star|target|object|obj|host|system)(name|id|catname|idcatname)?|name|cps|{CATALOGUES}",),
}
# A light curve's columns, the best first. lightkurve's `flux` is the one that its user chose and processed.
_FLUXES = (
    "flux",
    "pdcsapflux",
    "fcor|(kspsap|det|detrended|cor|corr|corrected|norm|normali[sz]ed)flux|flux(det|detrended|cor|corr|corrected|norm)",
    "(rel|relative|sap|raw)flux(t1n?)?|fraw",
    "[a-z]?(d|diff|delta|rel)?mag(nitude)?",
)
_UNIT = re.compile(
    r"(?<![a-z])(k|c|m|kilo|centi|milli)?m(?:et[er]{2}s?)?[ _.\\,~]*(?:(?:/|per|p)[ _]*s(?:ec(?:ond)?)?|"
    r"s\W{0,3}[-\u2212\u207b]\W?[1\u00b9])(?![a-z])"
    r"|(?<![a-z])(k|c)?m_?s(?![a-z])",
    re.I,
)
_ANGLES = {
    "mas": "mas|milli-?arcsec(?:ond)?s?",
    "uas": "[u\u00b5\u03bc]as",
    "arcsec": "arcsec(?:ond)?s?|as|\"|''",
    "arcmin": "arcmin",
    "deg": "deg(?:ree)?s?|\u00b0",
    "rad": "rad(?:ian)?s?",
    "pixel": "pix(?:el)?s?|px",
}
_ANGULAR = "|".join(_ANGLES.values())
# Each layout of astrometry with a header has one of these.
_OF_ASTROMETRY = re.compile(
    r"pmrahg|centroidposal|sigw|scanangle|quant1|raoff|ddec|deltadec|\u03c3(ra|pa)|pa|theta|positionangle"
)
_OFFSET = re.compile(r"[-\u2212\u2013_+]\s*(2[, ]?4\d\d[, ]?\d{3}(?:\.\d+)?|2\.4\d*e\+?0?6)(?!\d)", re.I)
_NAMED_OFFSETS = {"btjd": 2457000.0, "bkjd": 2454833.0, "mjd": 2400000.5}
_SIGNATURES = {"rvmlcnzp": "HARPS", "rvdrsnzp": "HARPS", "cbcrv": "EXPRES"}
METRES_PER_SECOND = {"m/s": 1.0, "km/s": 1000.0, "cm/s": 0.01, "mm/s": 0.001}


def name_of(title: str) -> str:
    """The title without what follows in brackets."""
    return re.split(r"\s[(\[]|\[|\((?=[^)]*[/\d])", title.strip())[0].strip()


def key_of(title: str) -> str:
    bare = _UNIT.sub("", _OFFSET.sub("", name_of(title) or title))
    return re.sub(r"[\W_]|\((d|days?)\)| in $", "", bare.lower())


def bare_key_of(title: str) -> str:
    """The same, also without a unit of angle at its end, as in sep_mas."""
    return key_of(re.sub(rf"(?i)[_ ]({_ANGULAR})$", "", name_of(title)))


def angular_unit_in(title: str) -> str | None:
    """Give the unit of angle, or of proper motion, that a title states. Pixels are one that cannot be converted."""
    found = re.search(rf"(?i)(?:[(\[]\s*|[_ ])({_ANGULAR})\s*(/\s*\w+|[ .]\s*\w+\W*-1\W?)?\s*(?:[)\]]|$)", title)
    if not found:
        return None
    unit = next(unit for unit, pattern in _ANGLES.items() if re.fullmatch(pattern, found[1], re.I))
    return f"{unit}/{re.sub('^(a|y.*)$', 'yr', re.findall('[a-z]+', found[2].lower())[0])}" if found[2] else unit


def role_of(title: str) -> tuple[str, int] | None:
    """The role, and how low the title ranks in it."""
    key = key_of(title[:200])
    for role, patterns in _ROLES.items():
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(pattern, key) and not (role == "rv" and re.search("err|sig|unc", key)):
                return role, rank
    return None


def is_plainly(role: str, title: str) -> bool:
    """Whether the title says "velocity", or "error", and nothing more."""
    patterns = _ROLES["error"] if role == "error" else (_VELOCITY,)
    return any(re.fullmatch(pattern, key_of(title)) for pattern in patterns)


def is_error_of(title: str, velocity: str) -> bool:
    own = key_of(velocity)
    cut = max(own.find("rv"), 0) or 2  # as in ccf_e_rv and rv_err_drs
    own, stem, rest = map(re.escape, (own, own[:cut], own[cut:]))
    return bool(re.fullmatch(rf"{_ERROR}{own}|{own}{_ERROR}|{stem}{_ERROR}{rest}", key_of(title)))


def _flux_key(title: str) -> str:
    return re.sub("(ppm|ppt|percent)$", "", key_of(title[:200]))


def flux_rank(title: str) -> int | None:
    """Say how low a title ranks among those of fluxes, if it is one."""
    return next((rank for rank, pattern in enumerate(_FLUXES) if re.fullmatch(pattern, _flux_key(title))), None)


def is_error_of_flux(title: str, flux: str) -> bool:
    own = re.escape(_flux_key(flux)).removesuffix("t1")
    return bool(re.fullmatch(rf"{_ERROR}({own})?|{own}{_ERROR}(t1)?", _flux_key(title)))


def archive_instrument(titles: list[str]) -> str | None:
    """An archive of one instrument does not name it, but its columns give it away."""
    keys = set(map(key_of, titles))
    return next((name for key, name in _SIGNATURES.items() if key in keys), None)


def is_header(titles: list[str]) -> bool:
    roles = {role[0] for role in map(role_of, titles) if role} & {"time", "rv", "error"}
    roles |= {"flux" for title in titles if roles and flux_rank(title) is not None}
    return len(roles) >= 2 or any(_OF_ASTROMETRY.fullmatch(bare_key_of(title[:200])) for title in titles)


def is_survey_header(titles: list[str]) -> bool:
    """Say whether these are the titles of a table of stars, of their planets, or of a survey's completeness."""
    return any(key_of(title[:200]) in (*STAR_TITLES, "injected") for title in titles)


@functools.cache
def metres_per_second(unit: str) -> float:
    """Give the size of a unit of velocity. One that is not among the usual few is looked up in astropy."""
    if unit in METRES_PER_SECOND:
        return METRES_PER_SECOND[unit]
    from astropy import units

    return float(units.Unit(unit).to("m/s"))


@functools.cache
def _spelled_out(text: str) -> str | None:
    """Recognise any other unit of velocity, such as km/h or au/d. Importing astropy is slow, so few texts reach it."""
    if not re.search(r"(m|au|pc|mi|ft)\s*(/\s*[a-z]|[ .*]\s*[a-z]+\W{0,3}-1)", text, re.I) or _UNIT.fullmatch(
        text.strip()
    ):
        return None
    from astropy import units

    for style in ("generic", "cds"):
        with contextlib.suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
            if (unit := units.Unit(text, format=style)).is_equivalent("m/s"):
                size = unit.to("m/s")
                usual = [name for name, each in METRES_PER_SECOND.items() if math.isclose(size, each)]
                return usual[0] if usual else unit.to_string().replace(" / ", "/")
    return None


def units_in(text: str) -> set[str]:
    """The velocity units that it names. One after a number belongs to that number."""
    found = set(filter(None, map(_spelled_out, re.findall(r"[(\[]([^()\[\]]{3,30})[)\]]", text))))
    for match in () if found else _UNIT.finditer(text):
        if not re.search(r"(?<![\w.])[\d.]+\s*$", text[max(match.start() - 30, 0) : match.start()]):
            found.add((match[1] or match[2] or "")[:1].lower() + "m/s")
    return found


def time_offset_in(title: str, remarks: list[str]) -> float | None:
    """What the title, or else the remarks, say must be added to make Julian dates."""
    key = key_of(title)
    if modified := re.search(r"(?i)mjd\s*[-\u2212]\s*(\d{5})(?!\d)", title):
        return _NAMED_OFFSETS["mjd"] + float(modified[1])
    said = [line for line in remarks if re.search(r"(?i)jd|julian", line)]
    for texts in ([title], said):
        offsets = {float(re.sub("[, ]", "", found)) for text in texts for found in _OFFSET.findall(text)}
        if len(offsets) == 1:
            return offsets.pop()
    return next((offset for name, offset in _NAMED_OFFSETS.items() if name in key), None)
