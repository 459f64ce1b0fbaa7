"""The fitted model's priors, as a list for the report and as a table for a paper."""

from typing import Any, NamedTuple

from jaxrv.model.variables import UNITS
from jaxrv.results import latex
from jaxrv.results.fitted import Fitted
from jaxrv.results.rows import symbols

# Each family's symbol, the parameters that it is written with, and what it means.
_FAMILIES = {
    "uniform": (r"\mathcal{U}", ("low", "high"), r"$\mathcal{U}(a, b)$ is uniform."),
    "log-uniform": (r"\mathcal{J}", ("low", "high"), r"$\mathcal{J}(a, b)$ is proportional to $1 / x$."),
    "modified-jeffreys": (r"\mathcal{M}", ("knee",), r"$\mathcal{M}(x_0)$ is proportional to $1 / (x + x_0)$."),
    "lomax": (r"\mathcal{L}", ("knee", "shape"), r"$\mathcal{L}(x_0, a)$ is proportional to $(x + x_0)^{-a - 1}$."),
    "normal": (r"\mathcal{N}", ("mean", "sd"), r"$\mathcal{N}(\mu, \sigma)$ is normal."),
    "beta": (r"\mathcal{B}", ("a", "b"), r"$\mathcal{B}(a, b)$ is proportional to $x^{a - 1} (1 - x)^{b - 1}$."),
    "log-student": (
        r"\mathcal{T}",
        ("median", "width"),
        r"In $\mathcal{T}(m, w)$, $\ln(x / m) / w$ is Student's $t_4$.",
    ),
    "rayleigh": (r"\mathcal{R}", ("scale",), r"$\mathcal{R}(\sigma)$ is Rayleigh's distribution."),
}


class Listed(NamedTuple):
    owner: str  # the planet, instrument or indicator, if there is one
    variable: str
    prior: float | dict[str, Any]  # a fixed value, or a prior as a model's file has it

    @property
    def name(self) -> str:
        return ": ".join(filter(None, (self.owner, self.variable)))

    @property
    def words(self) -> str:
        if not isinstance(self.prior, dict):
            return f"fixed at {self.prior:.10g}"
        terms = ", ".join(f"{name} {x:.10g}" for name, x in self.prior.items() if isinstance(x, int | float))
        return ": ".join(filter(None, (self.prior["prior"], terms)))


def listed(fitted: Fitted) -> list[Listed]:
    priors, planets = fitted.record.priors, fitted.record.summary["planets"]
    names = [f"Planet {planet.get('name', place + 1)}" for place, planet in enumerate(planets)]
    orbits = {name: orbit for name, orbit in zip(names, priors["planets"], strict=True) if orbit != priors["search"]}
    if len(orbits) < len(planets) or "planets" not in fitted.record.model.forbid:
        orbits["Blind search"] = priors["search"]
    found = [Listed(owner, name, prior) for owner, orbit in orbits.items() for name, prior in orbit.items()]
    others = zip(fitted.problem.entries, priors["linear"] + priors["noise"], strict=True)
    by_slot = {str(slot): name for slot, name in zip(fitted.record.slots, names, strict=True)}
    for (variable, label, _), prior in others:
        of_planet = fitted.problem.dimensions.get(variable.name) == "planet"
        if of_planet and prior == 0:  # it lacks this element
            continue
        found.append(Listed(by_slot[str(label)] if of_planet else label or "", variable.name, prior))
    return found


def _number(value: float, variable: str) -> str:
    """Times and periods need all their figures."""
    digits, _, exponent = (
        f"{value:.{12 if variable.startswith('t_') else 9 if variable == 'period' else 5}g}".partition("e")
    )
    return digits + (rf" \times 10^{{{int(exponent)}}}" if exponent else "")


def _formula(each: Listed) -> str:
    if not isinstance(prior := each.prior, dict):
        return f"${_number(prior, each.variable)}$ (fixed)"
    if prior["prior"] == "isotropic":
        return "isotropic"
    if prior["prior"] not in _FAMILIES:
        return f"{prior['prior']}, as in the fitted model"
    symbol, terms, _ = _FAMILIES[prior["prior"]]
    text = f"${symbol}({', '.join(_number(prior[name], each.variable) for name in terms)})$"
    if "low" in terms or not {"low", "high"} & prior.keys():
        return text
    low, high = (
        _number(prior[end], each.variable) if end in prior else unbounded
        for end, unbounded in (("low", r"-\infty"), ("high", r"\infty"))
    )
    return f"{text} on $[{low}, {high}]$"


def as_latex(fitted: Fitted) -> str:
    every = listed(fitted)
    lines = [r"\begin{tabular}{lll}", r"\hline", r" & Parameter & Prior \\"]
    for index, each in enumerate(every):
        first = not index or each.owner != every[index - 1].owner
        name = symbols(each.variable)[1] + (f" ({latex.unit(UNITS[each.variable])})" if each.variable in UNITS else "")
        lines += [r"\hline"] * (
            first and (not index or each.variable == "period" or every[index - 1].variable == "omega")
        )
        lines.append(rf"{latex.escaped(each.owner) * first} & {name} & {_formula(each)} \\")
    used = {each.prior["prior"] for each in every if isinstance(each.prior, dict)}
    notes = ["Where no time is listed, the orbital phase is uniform."]
    notes += [meaning for family, (*_, meaning) in _FAMILIES.items() if family in used]
    lines += [r"\hline", *(rf"\multicolumn{{3}}{{l}}{{\footnotesize {note}}} \\" for note in notes)]
    return "\n".join(["% Written by jaxrv, from the fitted model.", *lines, r"\end{tabular}", ""])
