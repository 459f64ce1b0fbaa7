"""A summary in words and as a table: text, CSV, LaTeX and HTML."""

import csv
import html
import io
import math
import re
import textwrap
from typing import Any, NamedTuple

from jaxrv.errors import unknown_name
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
}
_GIANT = 50.0  # Earth masses
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}


class Row(NamedTuple):
    group: str
    name: str
    quantity: dict[str, float]
    limit: float | None = None  # the 95% upper limit, for what was not detected
    projected: bool = False  # whether a mass is only m sin i

    @property
    def symbols(self) -> tuple[str, str]:
        plain = self.name.replace("_", " ")
        return _SYMBOLS.get("m_sin_i" if self.projected else self.name, (plain, plain))

    @property
    def label(self) -> str:
        return self.symbols[0]

    @property
    def unit(self) -> str:
        return UNITS.get(self.name, "")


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
    """One mass, in the unit that suits it."""
    if name not in ("m_sin_i", "mass", "mass_earth") or "mass_earth" not in planet:
        return True
    giant = "mass" if "mass" in planet else "m_sin_i"
    return name == ("mass_earth" if planet["mass_earth"]["median"] < _GIANT else giant)


def rows(summary: dict[str, Any], whole: bool = False) -> list[Row]:
    groups = [(planet_name(index, planet), planet) for index, planet in enumerate(summary["planets"])]
    groups += [*summary["instruments"].items(), *summary["indicators"].items(), *summary.get("seasonal", {}).items()]
    groups += [
        (f"{step['instrument']} at {step['time']:.1f}", {"step_size": step["size"]})
        for step in summary.get("steps", ())
    ]
    groups += [("Trend", summary["trend"]), ("Noise", summary["noise"])]
    return [
        Row(
            group,
            name,
            entry,
            None if entries.get("detected", True) else entries.get(f"{name}_upper"),
            name == "mass_earth" and "mass" not in entries,
        )
        for group, entries in groups
        for name, entry in entries.items()
        if isinstance(entry, dict)
        and not (name == "mass_ratio" and group == groups[0][0])
        and (whole or _is_shown(name, entries))
    ]


def headline(summary: dict[str, Any]) -> str:
    claimed = sum(planet["verdict"] == "companion" for planet in summary["planets"])
    unseen = sum(planet["verdict"] == "not detected" for planet in summary["planets"])
    doubted = len(summary["planets"]) - claimed - unseen
    text = f"{claimed or 'no'} companion{'s' * (claimed > 1)}"
    text += f", and {doubted} doubtful signal{'s' * (doubted > 1)}" * bool(doubted)
    text += f"; {unseen} listed planet{'s' * (unseen > 1)} not detected" * bool(unseen)
    return f"{summary['star']}: {text}." + " The fit did not converge." * (not summary["converged"])


def standing(index: int, planet: dict[str, Any]) -> tuple[str, list[str]]:
    """A line on one planet, and the remarks that go under it."""
    probability = "above 0.999" if planet["probability"] > 0.999 else f"{planet['probability']:.3f}"
    aliases = ", ".join(f"{alias['period']:.6g} d ({alias['probability']:.1%})" for alias in planet["aliases"][:5])
    chance = f", probability {probability}" * planet.get("detected", True)
    title = planet_name(index, planet) + (f" ({planet['name']})" if "name" in planet else "")
    line = f"{title}, at {rounded(planet['period'])[0]} d: {planet['verdict']}{chance}."
    return line, [*planet["reasons"], *[f"Other periods that fit: {aliases}."] * bool(aliases)]


def inferred(summary: dict[str, Any], most_rows: int = 8) -> list[str]:
    """What the fit added or set aside by itself, and how to stop it."""
    lines, aside = [term["reason"] for term in summary.get("terms", ())], summary.get("set_aside", [])
    lines += [
        f"Row {each['row']}, at {each['time']:.3f}, was set aside. {each['reason']}" for each in aside[:most_rows]
    ]
    lines += [f"{len(aside) - most_rows} more rows were set aside: see residuals.csv."] * (len(aside) > most_rows)
    advice = "To change any of this, edit fitted-model.toml and give it to --config. --noise gaussian adds nothing."
    return lines + [advice] * bool(lines)


def named_only(summary: dict[str, Any]) -> list[str]:
    """Describe the signals that were not fitted."""
    return [
        f"At {with_errors(each['period'])} d, with K = {with_errors(each['k'])} m/s. {' '.join(each['reasons'])}"
        for each in summary.get("candidates", ())
    ]


def dynamical(summary: dict[str, Any]) -> list[str]:
    """What an N-body fit found."""
    if not (own := summary.get("dynamics")):
        return []
    ours, theirs = (
        f"{own[key]['value']:.2f} +/- {own[key]['error']:.2f}" for key in ("log_evidence", "keplerian_log_evidence")
    )
    left = " The others feel too little to matter, and stay Keplerian." * (
        len(own["planets"]) < len(summary["planets"])
    )
    lines = [
        f"Planets {', '.join(str(place + 1) for place in own['planets'])} were integrated in one plane. Their elements "
        f"are osculating Jacobi ones at {summary['epoch']:.4f}.{left}",
        f"The ln evidence is {ours}, against {theirs} for Keplerian orbits. The residuals are {own['rms']:.3g} m/s, "
        f"against {own['keplerian_rms']:.3g}.",
        f"The step is {own['step']:.3g} d. Halving it moves the curve by {own['step_error']:.1g} m/s.",
        "{share:.0%} of {draws} draws survive {years:.0f} years with no close encounter.".format(**own["survival"]),
    ]
    for angle in own["resonant_angles"]:
        about = ", about {centre:z.0f} degrees and by up to {amplitude:.0f}" * (angle["librating"] > 0.5)
        lines.append(("{name}: it librates in {librating:.0%} of the draws" + about + ".").format(**angle))
    return lines


def _limit(row: Row) -> str:
    return "" if row.limit is None else f", below {row.limit:.3g} at 95%"


def _sections(summary: dict[str, Any]) -> list[tuple[str, list[str]]]:
    sections = [
        ("Candidates, which were not fitted", named_only(summary)),
        ("How the planets perturb each other", dynamical(summary)),
        ("What the fit did about the noise", inferred(summary)),
    ]
    return [(title, texts) for title, texts in sections if texts]


def _bullets(texts: list[str]) -> list[str]:
    return [textwrap.fill(text, 100, initial_indent="  * ", subsequent_indent="    ") for text in texts]


def _text(summary: dict[str, Any]) -> str:
    lines = [headline(summary)]
    titles = {planet_name(index, planet): standing(index, planet) for index, planet in enumerate(summary["planets"])}
    group = None
    for row in rows(summary):
        if row.group != group:
            group = row.group
            title, remarks = titles.get(group, (group, []))
            lines += ["", title, *_bullets(remarks)]
        lines.append(f"  {row.label:19}{with_errors(row.quantity)} {row.unit}".rstrip() + _limit(row))
    for title, texts in _sections(summary):
        lines += ["", title, *_bullets(texts)]
    evidences = ", ".join(
        f"{count}: {each['value']:.2f} +/- {each['error']:.2f}" for count, each in summary["log_evidence"].items()
    )
    lines += ["", textwrap.fill(f"ln evidence, by number of planets: {evidences}", 100, subsequent_indent="  ")]
    lines.append(
        f"Medians and 68% intervals. Least effective sample size {summary['min_ess']}, "
        f"r_hat {summary['max_r_hat']:.3f}."
    )
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", "\n".join(lines))


def as_csv_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ")[:1] in tuple("=+-@\t\r") else cell


def _csv(summary: dict[str, Any]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(["group", "parameter", "median", "lower", "upper", "unit"])
    for row in rows(summary, whole=True):
        writer.writerow(
            [as_csv_text(row.group), row.name, *(row.quantity[end] for end in ("median", "lower", "upper")), row.unit]
        )
    return stream.getvalue()


def _latex(summary: dict[str, Any]) -> str:
    def escaped(text: str) -> str:
        return "".join(_LATEX.get(c, f"\\{c}" if c in "&%$#_{}" else c) for c in " ".join(text.split()))

    lines = [r"\begin{tabular}{llrl}", r"\hline", r" & Parameter & Value & Unit \\"]
    group = None
    for row in rows(summary):
        value, above, below = rounded(row.quantity)
        errors = "" if not above else rf" \pm {above}" if above == below else f"^{{+{above}}}_{{-{below}}}"
        value, errors = (value, errors) if row.limit is None else (f"< {row.limit:.3g}", "")
        symbol = row.symbols[1]
        unit = row.unit.replace("M_Jup", r"$M_\mathrm{Jup}$").replace("M_Earth", r"$M_\oplus$")
        unit = unit.replace("M_Sun", r"$M_\odot$")
        unit = re.sub(r"\^\d", r"$\g<0>$", unit)
        lead = "" if row.group == group else "\\hline\n" + escaped(row.group)
        lines.append(rf"{lead} & {symbol} & ${value}{errors}$ & {unit} \\")
        group = row.group
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def html_verdict(summary: dict[str, Any]) -> str:
    items = []
    for index, planet in enumerate(summary["planets"]):
        line, remarks = standing(index, planet)
        under = "".join(f"<li>{html.escape(text)}</li>" for text in remarks)
        items.append(f'<li class="{html.escape(planet["verdict"])}">{html.escape(line)}<ul>{under}</ul></li>')
    for title, texts in _sections(summary):
        items.append(f"<li>{title}:<ul>{''.join(f'<li>{html.escape(text)}</li>' for text in texts)}</ul></li>")
    items += [f'<li class="warning">{html.escape(text)}</li>' for text in summary["warnings"]]
    return f"<ul>{''.join(items)}</ul>"


def html_table(summary: dict[str, Any]) -> str:
    lines, group = [], None
    for row in rows(summary):
        value, above, below = rounded(row.quantity)
        errors = "fixed" if not above else f"&plusmn;{above}" if above == below else f"+{above} &minus;{below}"
        errors += _limit(row)
        title = html.escape(row.group) * (row.group != group)
        cells = "".join(
            f"<td>{cell}</td>" for cell in (html.escape(row.label), value.replace("-", "&minus;"), errors, row.unit)
        )
        lines.append(f'<tr class="{"first" * bool(title)}"><th>{title}</th>{cells}</tr>')
        group = row.group
    head = "<tr><th></th><th>Parameter</th><th>Median</th><th>68% interval</th><th>Unit</th></tr>"
    return f'<table class="orbits">{head}{"".join(lines)}</table>'


def _html(summary: dict[str, Any]) -> str:
    return f"<div><b>{html.escape(headline(summary))}</b>{html_verdict(summary)}{html_table(summary)}</div>"


def render(summary: dict[str, Any], style: str) -> str:
    styles = {"text": _text, "csv": _csv, "latex": _latex, "html": _html}
    if style not in styles:
        raise unknown_name("table style", style, styles)
    return styles[style](summary)
