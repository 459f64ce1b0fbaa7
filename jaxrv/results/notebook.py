"""A result as Python shows it: the table, then every guess and warning, with arguments in the place of flags."""

import re
from typing import Any

from jaxrv.results import tables

_WHOLE_PHRASES = {
    "edit fitted-model.toml and give it to --config": "edit result.fitted_model and give it to fit as model=",
    "see residuals.csv": 'see result.summary()["set_aside"]',
    "--transit": "transits=",
    "--light-curve": "light_curves=",
    "--star-radius": "star_radius=",
    "--instrument-column": 'columns={"instrument": ...}',
}
_ARGUMENTS = (
    "ess|planets|max-planets|dynamics|method|noise|star-mass|unit|error-unit|time-offset|star|hip|parallax|astrometry"
)
_FLAG = re.compile(rf"(?<![\w-])--({_ARGUMENTS})(?![\w-])(?: (?:(\d+)|(gaussian|n-body|auto|hou2012|k?m/s)))?")


def in_python(text: str) -> str:
    """Turn the command's flags in a sentence into the arguments of `fit` and `read`."""

    def argument(flag: re.Match) -> str:
        name, number, word = flag.groups()
        return name.replace("-", "_") + "=" + (f'"{word}"' if word else number or "")

    for ours, theirs in _WHOLE_PHRASES.items():
        text = text.replace(ours, theirs)
    return _FLAG.sub(argument, text)


def _sections(summary: dict[str, Any]) -> tables.Sections:
    remarks = [(name.capitalize(), summary[name]) for name in ("notes", "warnings") if summary[name]]
    return [(title, list(map(in_python, texts))) for title, texts in (*tables.sections(summary), *remarks)]


def as_text(summary: dict[str, Any]) -> str:
    return tables.as_text(summary, _sections(summary))


def as_html(summary: dict[str, Any]) -> str:
    return tables.as_html(summary | {"warnings": []}, _sections(summary))
