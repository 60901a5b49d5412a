"""The parameters of a user's own model. A scenario keeps any such key, and it is checked once the model is known."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from types import MappingProxyType

from wolbfem.scenario.fields import FieldSpec
from wolbfem.scenario.schema import ALL_KEYS, SECTIONS, ModelSection, Settings
from wolbfem.scenario.section import Fault, Section, canonical, given_in
from wolbfem.support.errors import suggestion

Parameters = Mapping[str, float]  # a model's own names, with their defaults
NO_PARAMETERS: Parameters = MappingProxyType({})
OPEN_SECTIONS = ("model", "ensemble", "uncertainty")  # those that take such keys
MODEL_SECTIONS = ("release", "objective", "traps", "impact", "cost")  # the sections that a plain PDE does not have


def own_values(model: ModelSection, parameters: Parameters) -> dict[str, FieldSpec]:
    """Give the value of each own parameter, by the model's spelling: the one given, or else its default."""
    given = given_in(model)  # a plain PDE's parameter may have the name of a built-in one
    return {name: given.get(canonical(name), default) for name, default in parameters.items()}


def is_known(section: str, name: str, parameters: Parameters) -> bool:
    return name in SECTIONS[section].model_fields or name in map(canonical, parameters)


def unknown_parameters(settings: Settings, parameters: Parameters) -> Iterator[Fault]:
    """Give the keys that belong neither to the schema nor to a model with these parameters."""
    tables: list[tuple[str, str, Section]] = [
        ("model", "model", settings.model),
        ("uncertainty", "uncertainty", settings.uncertainty),
    ]
    tables += [("ensemble", f"ensemble[{number}]", table) for number, table in enumerate(settings.ensemble, 1)]
    for section, label, table in tables:
        for name in table.model_extra or ():
            if not is_known(section, name, parameters):
                yield f"{label}.{name}", unknown_key(section, name, parameters)


def unknown_controls(settings: Settings, controls: Collection[str]) -> Iterator[Fault]:
    """Give the tables [control.NAME] that are not for exactly one of a model's controls."""
    for name in sorted(settings.control.keys() - map(canonical, controls)):
        hint = suggestion(name, controls) if controls else "it declares none in `controls`"
        yield f"control.{name}", f"the model has no such control; {hint}"
    for first, second in itertools.combinations(controls, 2):
        if canonical(first) == canonical(second) and canonical(first) in settings.control:
            yield f"control.{first}", f"would serve {second!r} too, since keys ignore case; rename one of the two"


def foreign_keys(settings: Settings, parameters: Parameters) -> Iterator[Fault]:
    """Give the keys that mean nothing to a plain PDE, which has only its own parameters and controls."""
    own = set(map(canonical, parameters))
    hint = "it declares none in `parameters`"
    tables = [("model", set(given_in(settings.model))), ("uncertainty", set(settings.uncertainty.ranges))]
    tables += [(f"ensemble[{n}]", given_in(table).keys() - {"name"}) for n, table in enumerate(settings.ensemble, 1)]
    for label, names in tables:
        for name in sorted(names - own):
            yield f"{label}.{name}", f"the PDE has no such parameter; {suggestion(name, own) if own else hint}"
    for label, table in [("model", settings.model), *(("ensemble", table) for table in settings.ensemble)]:
        for name in sorted(own & table.model_fields_set & {"kind", "season"}):
            if not isinstance(getattr(table, name), float):
                yield f"{label}.{name}", "a parameter of this name can only be a number; rename it in the PDE"
    keys = [f"{section}.{name}" for section in MODEL_SECTIONS for name in given_in(getattr(settings, section))]
    for key in (*keys, *["uncertainty.fit"] * bool(settings.uncertainty.fit)):
        if key != "objective.since":
            yield key, "applies only to a wolbfem.Model. A PDE has its own costs, and [control.NAME] for each control."


def unknown_key(section: str | None, name: str, parameters: Parameters) -> str:
    """Word the fault of a key that `section` does not have. The section None is the top of the file."""
    if section == "uncertainty" and name in ModelSection.model_fields:
        return f"model.{name} cannot be given a range"
    own_keys = [f"model.{canonical(own)}" for own in parameters]
    if home := next((key for key in (*ALL_KEYS, *own_keys) if key.endswith(f".{name}")), None):
        return f"unknown here; did you mean {home!r}?"
    if section is None:
        return "unknown section; " + suggestion(name, Settings.model_fields)
    own_names = map(canonical, parameters) if section in OPEN_SECTIONS else ()
    return "unknown key; " + suggestion(name, [*own_names, *SECTIONS[section].model_fields])
