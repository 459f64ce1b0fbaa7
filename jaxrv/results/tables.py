"""A summary in words and as a table: text, CSV, LaTeX and HTML."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable
from typing import Any

from jaxrv.errors import unknown_name
from jaxrv.orbits.conventions import YEAR
from jaxrv.results import latex
from jaxrv.results.rows import Row, planet_name, rounded, rows, with_errors

Sections = list[tuple[str, list[str]]]  # each is a title and its sentences


def headline(summary: dict[str, Any]) -> str:
    claimed = sum(planet["verdict"] == "companion" for planet in summary["planets"])
    unseen = sum(planet["verdict"] == "not detected" for planet in summary["planets"])
    doubted = len(summary["planets"]) - claimed - unseen
    text = f"{claimed or 'no'} companion{'s' * (claimed > 1)}"
    if [planet.get("open") for planet in summary["planets"] if planet["verdict"] == "companion"] == [True]:
        text = "1 distant companion"
    if (summary.get("acceleration") or {}).get("verdict") == "companion":
        text = "a distant companion" + (f", and {claimed} with a measured orbit" if claimed else "")
    text += f", and {doubted} doubtful signal{'s' * (doubted > 1)}" * bool(doubted)
    kind, where = ("transiting", " in the velocities") if "star_density" in summary else ("listed", "")
    text += f"; {unseen} {kind} planet{'s' * (unseen > 1)} not detected{where}" * bool(unseen)
    return f"{summary['star']}: {text}." + " The fit did not converge." * (not summary["converged"])


def _title(index: int, planet: dict[str, Any]) -> str:
    return planet_name(index, planet) + (f" ({planet['name']})" if "name" in planet else "")


def standing(index: int, planet: dict[str, Any]) -> tuple[str, list[str]]:
    """A line on one planet, and the remarks that go under it."""
    probability = "above 0.999" if planet["probability"] > 0.999 else f"{planet['probability']:.3f}"
    aliases = ", ".join(f"{alias['period']:.6g} d ({alias['probability']:.1%})" for alias in planet["aliases"][:5])
    chance = f", probability {probability}" * planet.get("detected", True)
    line = f"{_title(index, planet)}, at {rounded(planet['period'])[0]} d: {planet['verdict']}{chance}."
    remarks = [
        *planet["reasons"],
        *filter(None, [planet.get("spot_check")]),
        *planet.get("astrometry_notes", ()),
        *planet.get("transit_notes", ()),
        *[f"Other periods that fit: {aliases}."] * bool(aliases),
    ]
    if "false_alarm" in planet and planet.get("detected", True) and not planet.get("imaged"):
        alarm = planet["false_alarm"]
        line += f" False-alarm probability {'below 1e-20' if alarm < 1e-20 else format(alarm, '.2g')}."
    return line, remarks


def inferred(summary: dict[str, Any], most_rows: int = 8) -> list[str]:
    """What the fit added or set aside by itself, and how to stop it."""
    lines, aside = [term["reason"] for term in summary.get("terms", ())], summary.get("set_aside", [])
    lines += [
        f"Row {each['row']}, at {each['time']:.3f}, was set aside. {each['reason']}" for each in aside[:most_rows]
    ]
    lines += [f"{len(aside) - most_rows} more rows were set aside: see residuals.csv."] * (len(aside) > most_rows)
    advice = "To change any of this, edit fitted-model.toml and give it to --config. --noise gaussian adds nothing."
    return lines + [advice] * bool(lines)


def photometry(summary: dict[str, Any]) -> list[str]:
    return [
        f"{name} has a jitter of {own['jitter']:.0f} ppm, red noise of {own['red_amplitude']:.0f} ppm and smooth "
        f"variations of {own['amplitude']:.0f} ppm. {len(own['set_aside'])} of its {own['n_rows']} rows were set aside."
        for name, own in summary.get("light_curves", {}).items()
    ]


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


def distant(summary: dict[str, Any]) -> list[str]:
    """Describe the companion that a trend stands for."""
    if not (own := summary.get("acceleration")):
        return []
    probability = "above 0.999" if own["probability"] > 0.999 else f"{own['probability']:.3f}"
    per_year = {end: value * YEAR for end, value in own["slope"].items()}
    return [
        f"The velocities drift by {with_errors(per_year)} m/s a year: {own['verdict']}, probability {probability}.",
        *own["reasons"],
        f"A companion that causes this is too far out to show its orbit. It has at least {own['least_mass']:.2g} "
        f"Jupiter masses, if the star has {own['star_mass']:g} times the Sun's mass.",
    ]


def stability(summary: dict[str, Any]) -> list[str]:
    if "stability" not in summary:
        return []
    share = summary["stability"]["amd_stable"]
    return [
        f"{f'{share:.0%} of the draws pass' if share else 'None of the draws passes'} the test of stability, by their "
        "angular momentum deficit and Hill's criterion. It is strict: systems that fail it, such as ours, may last."
    ]


def log_odds(evidence: dict[str, float]) -> str:
    return f" ({evidence['log_odds']:+.1f})" if abs(evidence.get("log_odds", 0)) > 0.05 else ""


def evidence_note(summary: dict[str, Any]) -> str:
    """Say so if the evidences for the smallest numbers of planets do not count."""
    assumed = summary.get("assumed_planets", 0)
    known = "an ephemeris or an image" if "astrometry" in summary else "an ephemeris"
    notes = [f"The model lists {assumed} with {known}, so smaller numbers are ruled out beforehand."] * bool(assumed)
    if any(map(log_odds, summary["log_evidence"].values())):
        notes.append(
            "A number of planets may take other terms than the fitted model has. In brackets is the ln of their prior "
            "odds, which the probabilities allow for."
        )
    return " ".join(notes)


def _limit(row: Row) -> str:
    return "" if row.limit is None else f", below {row.limit:.3g} at 95%"


def sections(summary: dict[str, Any]) -> Sections:
    found = [
        ("Candidates, which were not fitted", named_only(summary)),
        ("How the planets perturb each other", dynamical(summary)),
        ("Stability", stability(summary)),
        ("What the fit did about the noise", inferred(summary)),
        ("The light curves", photometry(summary)),
    ]
    return [(title, texts) for title, texts in found if texts]


def _bullets(texts: list[str]) -> list[str]:
    return [textwrap.fill(text, 100, initial_indent="  * ", subsequent_indent="    ") for text in texts]


def as_text(summary: dict[str, Any], remarks_below: Sections | None = None) -> str:
    lines = [headline(summary)]
    if drift := distant(summary):
        lines += ["", "The drift", *_bullets(drift)]
    titles = {planet_name(index, planet): standing(index, planet) for index, planet in enumerate(summary["planets"])}
    group = None
    for row in rows(summary):
        if row.group != group:
            group = row.group
            title, remarks = titles.get(group, (group, []))
            lines += ["", title, *_bullets(remarks)]
        lines.append(f"  {row.label:19}{with_errors(row.quantity)} {row.unit}".rstrip() + _limit(row))
    for title, texts in remarks_below or sections(summary):
        lines += ["", title, *_bullets(texts)]
    evidences = ", ".join(
        f"{count}: {each['value']:.2f} +/- {each['error']:.2f}{log_odds(each)}"
        for count, each in summary["log_evidence"].items()
    )
    lines += ["", textwrap.fill(f"ln evidence, by number of planets: {evidences}", 100, subsequent_indent="  ")]
    lines += filter(None, [evidence_note(summary)])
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
    writer.writerow(["group", "parameter", "median", "lower", "upper", "unit", "name", "open"])
    own = {planet_name(index, x): (x.get("name", ""), int(x["open"])) for index, x in enumerate(summary["planets"])}
    for row in rows(summary, whole=True):
        ends = (row.quantity[end] for end in ("median", "lower", "upper"))
        writer.writerow(map(as_csv_text, [row.group, row.name, *ends, row.unit, *own.get(row.group, ("", ""))]))
    return stream.getvalue()


def html_verdict(summary: dict[str, Any], remarks_below: Sections | None = None) -> str:
    items = [f"<li>{html.escape(' '.join(distant(summary)))}</li>"] if distant(summary) else []
    for index, planet in enumerate(summary["planets"]):
        line, remarks = standing(index, planet)
        under = "".join(f"<li>{html.escape(text)}</li>" for text in remarks)
        kind = html.escape(planet["verdict"].replace(" ", "-"))
        items.append(f'<li class="{kind}">{html.escape(line)}<ul>{under}</ul></li>')
    for title, texts in remarks_below or sections(summary):
        items.append(f"<li>{title}:<ul>{''.join(f'<li>{html.escape(text)}</li>' for text in texts)}</ul></li>")
    items += [f'<li class="warning">{html.escape(text)}</li>' for text in summary["warnings"]]
    return f"<ul>{''.join(items)}</ul>"


def html_table(summary: dict[str, Any]) -> str:
    lines, group = [], None
    titles = {planet_name(i, x): _title(i, x) + ", open orbit" * x["open"] for i, x in enumerate(summary["planets"])}
    for row in rows(summary):
        value, above, below = rounded(row.quantity)
        errors = "fixed" if not above else f"&plusmn;{above}" if above == below else f"+{above} &minus;{below}"
        errors += _limit(row)
        title = html.escape(titles.get(row.group, row.group)) * (row.group != group)
        cells = "".join(
            f"<td>{cell}</td>" for cell in (html.escape(row.label), value.replace("-", "&minus;"), errors, row.unit)
        )
        lines.append(f'<tr class="{"first" * bool(title)}"><th>{title}</th>{cells}</tr>')
        group = row.group
    head = "<tr><th></th><th>Parameter</th><th>Median</th><th>68% interval</th><th>Unit</th></tr>"
    return f'<table class="orbits">{head}{"".join(lines)}</table>'


def as_html(summary: dict[str, Any], remarks_below: Sections | None = None) -> str:
    verdict = html_verdict(summary, remarks_below)
    return f"<div><b>{html.escape(headline(summary))}</b>{verdict}{html_table(summary)}</div>"


def render(summary: dict[str, Any], style: str) -> str:
    styles: dict[str, Callable] = {"text": as_text, "csv": _csv, "latex": latex.table, "html": as_html}
    if style not in styles:
        raise unknown_name("table style", style, styles)
    return styles[style](summary)
