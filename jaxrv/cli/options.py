"""The command line's options and help."""

import argparse
import re
from pathlib import Path
from typing import Any

import jaxrv

_EXAMPLES = {
    "": "jaxrv fit --example\njaxrv fit star.rdb\njaxrv survey stars/ --out results\njaxrv fit --help",
    "fit": "jaxrv fit star.rdb\njaxrv fit harps.rdb hires.vels --planets 2 --star-mass 1.02,0.05\n"
    "jaxrv fit star.rdb --light-curve tess.fits --star-mass 0.96,0.06 --star-radius 1.06,0.07\n"
    "jaxrv fit star.csv --transit 3.5247,2459000.6288,1.7 --star-mass 0.8\n"
    "jaxrv fit star.rdb --astrometry hgca.csv --star-mass 0.82,0.04\n"
    "jaxrv fit star.csv --config model.toml --out star-gp",
    "inspect": "jaxrv inspect star.rdb\njaxrv inspect star.txt --rv-column RV_drs --unit km/s --json",
    "report": "jaxrv report star-fit",
    "compare": "jaxrv compare circular-fit eccentric-fit",
    "from-radvel": "jaxrv from-radvel setup.py --out star",
    "survey": "jaxrv survey stars/ --out results --workers 8 --stars stars.csv\n"
    "jaxrv survey stars/ --out results --scheduler tcp://127.0.0.1:8786",
    "population": "jaxrv population results --of occurrence --a 0.1,10 --m-sin-i 30,4000 --by feh,star_mass\n"
    "jaxrv population results --of eccentricity --period 10,100 --out warm\n"
    "jaxrv population results --of priors --out learnt.toml\n"
    "jaxrv population --planets planets.csv --stars stars.csv --completeness cells.csv --of occurrence --a 2,8 "
    "--m-sin-i 30,6000",
    "limits": "jaxrv limits star-fit\njaxrv limits star-fit --star-mass 0.9",
    "plan": "jaxrv plan star-fit --start 2027-03-01 --end 2027-06-01\n"
    "jaxrv plan star-fit --start 2027-03-01 --end 2027-06-01 --coordinates 269.76,-9.77 --site=-29.26,-70.73",
}
_NOISES = (
    "auto",
    "gaussian",
    "student-t",
    "quasi-periodic",
    "rotation",
    "spots",
    "sharp-spots",
    "red",
    "nightly",
    "activity",
    "rough-activity",
    "cycle",
)
_ASTROMETRY = "Hipparcos-Gaia proper motions, their scans' dates, Gaia's epochs, or imaging. Repeatable"
_LIGHT_CURVE = "a file of the star's flux; for a survey, a folder of files that are named after the stars. Repeatable"
_STARS = "a table with the columns star, star_mass and star_mass_error, and any others, such as star_radius or feh"
_TRANSIT = (
    "a transiting planet's period, time of transit and radius in Earths. Write an error as 3.5+-0.001. Repeatable"
)


def transit(text: str) -> list[float | list[float]]:
    parts = [[float(each) for each in re.split(r"\+/?-|\u00b1", part, maxsplit=1)] for part in text.split(",")]
    return [part if len(part) > 1 else part[0] for part in parts]


def numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def pair(text: str) -> tuple[float, float]:
    first, second = numbers(text)
    return first, second


def measured(text: str) -> tuple[float, float]:
    return pair(text if "," in text else f"{text},0")


def count(text: str) -> int | str:
    return text if text == "auto" else int(text)


def _help(name: str, description: str) -> dict[str, Any]:
    examples = "".join(f"\n  {line}" for line in _EXAMPLES[name].splitlines())
    formatter = argparse.RawDescriptionHelpFormatter
    return {
        "description": description,
        "epilog": f"examples:{examples}",
        "formatter_class": formatter,
        "allow_abbrev": False,
    }


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading, where the guess is wrong").add_argument
    add("--unit", choices=("m/s", "km/s"), help="of the velocities and their errors")
    add("--error-unit", choices=("m/s", "km/s"), help="of the errors, if it differs")
    for role in ("time", "rv", "error", "instrument"):
        add(f"--{role}-column", metavar="NAME", help="its name, or its number from 1")
    add("--star", metavar="NAME", help="whose rows to take from a table of many stars")
    add("--time-offset", type=numbers, metavar="DAYS,...", help="what makes each file's times Julian dates")
    command.add_argument_group("photometry").add_argument(
        "--light-curve", type=Path, action="append", default=[], metavar="FILE", help=_LIGHT_CURVE
    )
    _add_astrometry(command)


def _add_astrometry(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("astrometry").add_argument
    add("--astrometry", type=Path, action="append", default=[], metavar="FILE", help=_ASTROMETRY)
    add("--hip", type=int, metavar="N", help="the star's number in the Hipparcos-Gaia catalogue (default: by its name)")
    add("--parallax", type=measured, metavar="MAS,ERROR", help="where the astrometry has none")


def _add_fitting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("fitting").add_argument
    add("--planets", type=count, metavar="N|auto", help="how many to fit (default: auto, by the evidence)")
    add("--max-planets", type=int, metavar="N", help="the most that auto may find (default: 8)")
    add("--method", choices=("auto", "hou2012"), help="ours (default), or that of Hou et al. (2012)")
    add("--noise", choices=_NOISES, help="auto (default) infers it; gaussian adds no term and sets no row aside")
    add("--transit", type=transit, action="append", metavar="P,T[,R]", help=_TRANSIT)
    add("--dynamics", choices=("keplerian", "n-body"), help="n-body lets planets perturb each other; needs --star-mass")
    add("--ess", type=int, metavar="N", help="the least effective sample size of any parameter (default: 4000)")
    add("--seed", type=int, metavar="N", help="of the random numbers (default: 0)")
    add("--walkers", type=int, metavar="N", help="chains in the final run (default: 16 to 256; hou2012, 1000)")
    add("--precision", choices=("float64", "mixed"), help="mixed solves Kepler's equation in float32, for GPUs")
    add("--star-mass", type=measured, metavar="M[,ERROR]", help="in suns; adds m sin i and the semi-major axis")
    add("--star-radius", type=measured, metavar="R[,ERROR]", help="in suns; with a light curve, adds radii")
    add(
        "--config",
        type=Path,
        metavar="model.toml",
        help="priors, known planets and terms; or a fit's fitted-model.toml",
    )
    add("--no-report", action="store_true", help="leave out report.html, and the method and figures for a paper")
    _add_reading(command)


def _add_population(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("survey", type=Path, nargs="?", metavar="SURVEY_RESULT", help="a folder that survey wrote")
    add("--of", choices=("eccentricity", "occurrence", "priors"), required=True)
    add("--by", type=names, default=[], metavar="NAME,...", help="the stars' properties on which occurrence may depend")
    add("--stars", type=Path, metavar="FILE", help=f"{_STARS} (default: what the survey was given)")
    add("--out", type=Path, metavar="NAME", help="of the files that it writes (default: as --of, beside the results)")
    add = command.add_argument_group(
        "the range: --a and --m-sin-i, or --period and either --k or --m-sin-i"
    ).add_argument
    for name, unit in (("a", "au"), ("m-sin-i", "Earth masses"), ("period", "days"), ("k", "m/s")):
        add(f"--{name}", type=pair, metavar="LOW,HIGH", help=f"in {unit}")
    add = command.add_argument_group("a published survey, with --stars, in the place of results").add_argument
    add("--planets", type=Path, metavar="FILE", help="its companions")
    add("--completeness", type=Path, metavar="FILE", help="the planets that it injected and recovered, in cells")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser("jaxrv", **_help("", "Find and measure planets in radial-velocity data."))
    top.add_argument("--version", action="version", version=f"jaxrv {jaxrv.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, description: str, *, as_json: bool = False, of_result: bool = False
    ) -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=description, **_help(name, description))
        if of_result:
            made.add_argument("result", type=Path, metavar="RESULT", help="a folder that fit wrote")
        if as_json:
            made.add_argument("--json", action="store_true", help="print JSON")
        return made

    fit = command("fit", "Find a star's companions and their orbits. Exits with 3 if the fit did not converge.")
    fit.add_argument("files", nargs="*", type=Path, metavar="FILE", help="several files are several instruments")
    fit.add_argument("--example", action="store_true", help="fit a simulated star instead of a file")
    fit.add_argument("--out", type=Path, metavar="DIR", help="for the results (default: the file's stem, then -fit)")
    _add_fitting(fit)

    inspect = command("inspect", "Show how files are read.", as_json=True)
    inspect.add_argument("files", nargs="*", type=Path, metavar="FILE")
    _add_reading(inspect)

    command("report", "Write report.html, the tables and the figures for a stored result.", of_result=True)

    compare = command("compare", "Compare fits of the same rows by their evidence and other scores.", as_json=True)
    compare.add_argument("results", nargs="+", type=Path, metavar="RESULT", help="folders that fit wrote")

    radvel = command("from-radvel", "Write data.csv and model.toml from a RadVel setup file, which is run as code.")
    radvel.add_argument("setup", type=Path, metavar="SETUP.py", help="a setup file that you trust")
    radvel.add_argument("--out", type=Path, metavar="DIR", required=True, help="for the two files")

    survey = command("survey", "Fit every file in a folder. Run it again to do only what is left.")
    survey.add_argument("folder", type=Path, metavar="FOLDER", help="one file for each star, or a table of many")
    survey.add_argument("--out", type=Path, metavar="DIR", required=True, help="for the results")
    survey.add_argument("--stars", type=Path, metavar="FILE", help=_STARS)
    survey.add_argument("--workers", type=int, metavar="N", help="on this machine (default: one for each core or GPU)")
    survey.add_argument("--scheduler", metavar="ADDRESS", help="of a running dask cluster")
    survey.add_argument(
        "--time-limit", type=float, default=1800, metavar="SECONDS", help="for one star (default: 1800)"
    )
    _add_fitting(survey)

    _add_population(command("population", "Infer a population from a survey's results, or from tables.", as_json=True))

    limits = command("limits", "Map which further planets the data would have shown.", as_json=True, of_result=True)
    limits.add_argument("--injections", type=int, default=3000, metavar="N", help="(default: 3000)")
    limits.add_argument("--star-mass", type=float, metavar="M", help="in suns, to map m sin i (default: the fit's)")
    limits.add_argument("--seed", type=int, default=0, metavar="N")

    plan = command("plan", "Rank coming times by how much they would tell.", as_json=True, of_result=True)
    for end in ("start", "end"):
        plan.add_argument(f"--{end}", required=True, metavar="DATE", help="YYYY-MM-DD, or a time in the data's system")
    plan.add_argument("--count", type=int, default=10, metavar="N", help="how many nights to list (default: 10)")
    plan.add_argument("--coordinates", type=pair, metavar="RA,DEC", help="of the star, in degrees")
    plan.add_argument("--site", type=pair, metavar="LAT,LON", help="of the telescope, in degrees north and east")
    plan.add_argument("--instrument", metavar="NAME", help="whose precision to assume (default: the latest used)")
    plan.add_argument("--time-offset", type=float, metavar="DAYS", help="what makes the data's times Julian dates")
    return top
