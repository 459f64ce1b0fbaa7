"""A summary's quantities as the rows of a table, with their names, units and rounding."""

import math
from typing import Any, NamedTuple

from jaxrv.model.variables import UNITS

_SYMBOLS = {
    "period": ("P", "$P$"),
    "k": ("K", "$K$"),
    "e": ("e", "$e$"),
    "omega": ("omega", r"$\omega_\star$"),
    "t_periastron": ("T periastron", r"$T_\mathrm{peri}$"),
    "t_conjunction": ("T conjunction", r"$T_\mathrm{conj}$"),
    "m_sin_i": ("m sin i", r"$m \sin i$"),
    "a": ("a", "$a$"),
    "k2": ("K2", "$K_2$"),
    "q": ("q = K1 / K2", "$q = K_1 / K_2$"),
    "m1_sin3_i": ("m1 sin^3 i", r"$m_1 \sin^3 i$"),
    "m2_sin3_i": ("m2 sin^3 i", r"$m_2 \sin^3 i$"),
    "a_sin_i": ("a sin i", r"$a \sin i$"),
    "mass": ("mass", "$m$"),
    "mass_earth": ("mass", "$m$"),
    "density": ("density", r"$\rho$"),
    "radius": ("radius", "$R$"),
    "radius_ratio": ("radius ratio", r"$R / R_\star$"),
    "impact": ("impact parameter", "$b$"),
    "duration": ("duration", "$T_{14}$"),
    "star_radius": ("radius", r"$R_\star$"),
    "star_density": ("density", r"$\rho_\star$"),
    "q1": ("limb darkening q1", "$q_1$"),
    "q2": ("limb darkening q2", "$q_2$"),
    "inclination": ("inclination", "$i$"),
    "node": ("node", r"$\Omega$"),
    "mirror_inclination": ("mirror inclination", "$i$, mirror mode"),
    "mirror_node": ("mirror node", r"$\Omega$, mirror mode"),
    "parallax": ("parallax", r"$\varpi$"),
    "mass_at_one_arcsec": ("mass at 1 arcsec", "mass of the trend's cause at 1 arcsec"),
    "star_mass": ("mass", r"$M_\star$"),
    "t_eclipse": ("T eclipse", r"$T_\mathrm{ecl}$"),
    "sqrt_e_cos_omega": ("sqrt(e) cos omega", r"$\sqrt{e} \cos \omega_\star$"),
    "sqrt_e_sin_omega": ("sqrt(e) sin omega", r"$\sqrt{e} \sin \omega_\star$"),
}
_GIANT = 50.0  # Earth masses


def symbols(name: str) -> tuple[str, str]:
    """Give a variable's label in plain text, and in LaTeX."""
    return _SYMBOLS.get(name, (name.replace("_", " "),) * 2)


class Row(NamedTuple):
    group: str
    name: str
    quantity: dict[str, float]
    limit: float | None = None  # the 95% upper limit, for what was not detected
    projected: bool = False  # whether a mass is only m sin i

    @property
    def symbols(self) -> tuple[str, str]:
        return symbols("m_sin_i" if self.projected else self.name)

    @property
    def label(self) -> str:
        return self.symbols[0]

    @property
    def unit(self) -> str:
        return UNITS.get("mass" if self.name == "mass_at_one_arcsec" else self.name.removeprefix("mirror_"), "")


def planet_name(index: int, planet: dict[str, Any]) -> str:
    return "The binary" if "k2" in planet else f"Planet {index + 1}"


def rounded(quantity: dict[str, float]) -> tuple[str, str, str]:
    """The median, and the errors above and below it to two figures. A fixed value has no errors."""
    median = quantity["median"]
    errors = quantity["upper"] - median, median - quantity["lower"]
    if min(errors) <= 1e-14 * abs(median):
        return f"{median:.12g}", "", ""
    decimals = 1 - math.floor(math.log10(min(errors)))
    value, above, below = (f"{round(x, decimals) + 0.0:.{max(decimals, 0)}f}" for x in (median, *errors))
    return value, above, below


def with_errors(quantity: dict[str, float]) -> str:
    value, above, below = rounded(quantity)
    return (
        f"{value} (fixed)" if not above else f"{value} +/- {above}" if above == below else f"{value} +{above} -{below}"
    )


def _is_shown(name: str, planet: dict[str, Any]) -> bool:
    """A table has one mass, in the unit that suits it, and no periastron for a circular orbit."""
    if name in ("omega", "t_periastron") and planet["e"]["upper"] == 0:
        return False
    if name not in ("m_sin_i", "mass", "mass_earth") or "mass_earth" not in planet:
        return True
    if name == "m_sin_i" and "node" in planet:
        return True
    giant = "mass" if "mass" in planet else "m_sin_i"
    return name == ("mass_earth" if planet["mass_earth"]["median"] < _GIANT else giant)


def _is_limit(name: str, entries: dict[str, Any]) -> bool:
    unseen = name.startswith("mass") and not entries.get("moves_the_star", True) and not entries.get("imaged")
    return unseen or not entries.get("detected", True)


def rows(summary: dict[str, Any], whole: bool = False) -> list[Row]:
    groups = [(planet_name(index, planet), planet) for index, planet in enumerate(summary["planets"])]
    groups += [*summary["instruments"].items(), *summary["indicators"].items(), *summary.get("seasonal", {}).items()]
    groups += [
        (f"{step['instrument']} at {step['time']:.1f}", {"step_size": step["size"]})
        for step in summary.get("steps", ())
    ]
    groups += [("Trend", summary["trend"]), ("Noise", summary["noise"])]
    for title, own in summary.get("activity", {}).items():  # most of these are held, and stand among the priors
        groups.append((title, {name: x for name, x in own.items() if whole or x["upper"] > x["lower"]}))
    groups += [("Astrometry", summary.get("astrometry", {}))]
    groups += summary.get("light_curves", {}).items()
    groups += [
        ("Star", {name: summary[name] for name in ("star_mass", "star_radius", "star_density") if name in summary})
    ]
    return [
        Row(
            group,
            name,
            entry,
            entries.get(f"{name}_upper") if _is_limit(name, entries) else None,
            name == "mass_earth" and "mass" not in entries,
        )
        for group, entries in groups
        for name, entry in entries.items()
        if isinstance(entry, dict)
        and "median" in entry
        and not (name == "mass_ratio" and group == groups[0][0])
        and (whole or _is_shown(name, entries))
    ]
