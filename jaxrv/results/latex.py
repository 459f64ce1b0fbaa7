"""A summary as a journal's table, with a column for each planet. It needs no LaTeX package."""

import re
import unicodedata
from typing import Any

from jaxrv.results.rows import Row, planet_name, rounded, rows

_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPECIAL |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_UNITS = {"M_Jup": r"$M_\mathrm{Jup}$", "M_Earth": r"$M_\oplus$", "M_Sun": r"$M_\odot$", "R_Earth": r"$R_\oplus$"}
_UNITS |= {"m/s": r"m\,s$^{-1}$", "m/s/d": r"m\,s$^{-1}$\,d$^{-1}$", "m/s/d^2": r"m\,s$^{-1}$\,d$^{-2}$"}
_UNITS |= {"g/cm^3": r"g\,cm$^{-3}$", "R_Sun": r"$R_\odot$"}
_MARKS = {"doubtful": r"$^\dagger$", "not detected": r"$^\ddagger$", "open": r"$^\ast$"}
_MEANINGS = {
    "doubtful": "Doubtful: these data do not establish a companion.",
    "not detected": "Not detected.",
    "open": "An open orbit: it is longer than the data, and depends on the priors.",
}
_END = r" \rule[-1ex]{0pt}{3.4ex} \\"  # of a row, with room for errors above and below
_NOTHING = r"$\cdots$"


def escaped(text: str) -> str:
    """Make any text safe for LaTeX. A letter that it may lack, such as a Greek one, is spelled out."""

    def safe(letter: str) -> str:
        if ord(letter) > 0x17F or not letter.isprintable():
            return unicodedata.name(letter, "?").split()[-1].lower()
        return _SPECIAL.get(letter, f"\\{letter}" if letter in "&%$#_{}" else letter)

    return "".join(map(safe, " ".join(text.split())))


def unit(name: str) -> str:
    return _UNITS.get(name) or re.sub(r"\^\d", r"$\g<0>$", name)


def measured(quantity: dict[str, float]) -> str:
    value, above, below = rounded(quantity)
    if not above:
        return f"${value}$ (fixed)"
    return rf"${value} \pm {above}$" if above == below else f"${value}^{{+{above}}}_{{-{below}}}$"


def _cell(row: Row) -> str:
    return measured(row.quantity) if row.limit is None else rf"$< {row.limit:.3g}$ (95\%)"


def _label(row: Row) -> str:
    return row.symbols[1] + (f" ({unit(row.unit)})" if row.unit else "")


def _standing(planet: dict[str, Any]) -> list[str]:
    return [name for name in _MARKS if name == planet["verdict"] or (name == "open" and planet["open"])]


def _heading(index: int, planet: dict[str, Any]) -> str:
    marks = r"\,".join(_MARKS[name] for name in _standing(planet))
    return escaped(planet.get("name") or planet_name(index, planet)) + marks


def table(summary: dict[str, Any]) -> str:
    planets, every = summary["planets"], rows(summary)
    groups, width = [planet_name(*each) for each in enumerate(planets)], max(len(planets), 1)
    by_label: dict[str, dict[str, str]] = {}
    for row in (row for row in every if row.group in groups):
        by_label.setdefault(_label(row), {})[row.group] = _cell(row)
    # A mass is given in Earths or in Jupiters, and every planet has it in each unit that another uses.
    for row in rows(summary, whole=True):
        if row.name in ("m_sin_i", "mass", "mass_earth") and _label(row) in by_label:
            by_label[_label(row)][row.group] = _cell(row)
    lines = ["Parameter & " + (" & ".join(_heading(*each) for each in enumerate(planets)) or "Value") + r" \\"]
    lines += [r"\hline"] * bool(planets)
    lines += [" & ".join([name, *(own.get(g, _NOTHING) for g in groups)]) + _END for name, own in by_label.items()]
    lines.append(r"\hline")
    for row in (row for row in every if row.group not in groups):
        owner = "" if row.group in ("Trend", "Noise", "Star", "Astrometry") else f"{escaped(row.group)}: "
        lines.append(rf"{owner}{_label(row)} & \multicolumn{{{width}}}{{c}}{{{_cell(row)}}}{_END}")
    notes = [r"Medians and 68\% intervals."]
    notes += [
        f"{mark} {_MEANINGS[name]}" for name, mark in _MARKS.items() if any(name in _standing(x) for x in planets)
    ]
    notes += ["The fit did not converge."] * (not summary["converged"])
    lines += [r"\hline", *(rf"\multicolumn{{{width + 1}}}{{l}}{{\footnotesize {note}}} \\" for note in notes)]
    return "\n".join([rf"\begin{{tabular}}{{l{'c' * width}}}", r"\hline", *lines, r"\end{tabular}", ""])
