"""Bring what an earlier release stored up to the present format. Its summary stays as it was written."""

from jaxrv.kinds import Plain

# Format 1 kept the noise as one list: these, and then each instrument's jitter.
_OWN_NOISE = {
    "gaussian": (),
    "student-t": ("degrees_of_freedom",),
    "quasi-periodic": ("amplitude", "rotation", "decay", "smoothness"),
    "rotation": ("amplitude", "rotation", "decay", "harmonic_share"),
}


def from_format_1(stored: dict[str, Plain]) -> dict[str, Plain]:
    names = _OWN_NOISE[stored["model"]["noise"]]

    def by_name(values: list[Plain]) -> dict[str, Plain]:
        return {"jitter": values[len(names) :]} | {name: [value] for name, value in zip(names, values, strict=False)}

    priors = stored["priors"] | {"noise": [each for own in by_name(stored["priors"]["noise"]).values() for each in own]}
    steps = [step | {"noise": by_name(step["noise"])} for step in stored["steps"]]
    for planet in stored["model"]["planets"]:
        # Format 1 cut every prior on K at zero.
        if isinstance(k := planet.get("k"), dict) and k.get("low", -1) < 0 and k.get("prior") != "tabulated":
            k["low"] = 0.0
    return stored | {"priors": priors, "steps": steps, "additions": {}}
