"""The public surface as plain data: each name's arguments, and each command's flags."""

import inspect

import jaxrv
from jaxrv.cli.options import parser


def _arguments(function):
    return [
        [each.name, each.kind.name, each.default is not each.empty]
        for each in inspect.signature(function).parameters.values()
    ]


def surface():
    names = {}
    for module in (jaxrv, jaxrv.plots, jaxrv.population, jaxrv.priors):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            names[path] = _arguments(value) if callable(value) and name not in ("InputError", "Result") else []
    for kind in (jaxrv.Result, jaxrv.RVData):
        for name, value in vars(kind).items():
            if not name.startswith("_"):
                names[f"{kind.__name__}.{name}"] = _arguments(value) if inspect.isfunction(value) else []
    commands = parser()._subparsers._group_actions[0].choices
    flags = {
        f"{name} {flag}": list(action.choices or ())
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }
    return {"names": names, "flags": flags}
