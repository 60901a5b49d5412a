"""The scenario: a checked, unchangeable statement of what to compute."""

import datetime as dt
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel

from wolbfem.scenario import rules
from wolbfem.scenario.fields import Regions
from wolbfem.scenario.formula import Formula
from wolbfem.scenario.parameters import NO_PARAMETERS, Parameters, foreign_keys, unknown_controls, unknown_parameters
from wolbfem.scenario.schema import REPEATED_SECTIONS, SECTIONS, Settings
from wolbfem.scenario.section import given_in
from wolbfem.scenario.toml import parse_toml
from wolbfem.scenario.uncertainty import Factor, Interval
from wolbfem.scenario.units import Quantity
from wolbfem.scenario.validation import may_be_plain, normalise, override, refuse, validate
from wolbfem.support.errors import InputError
from wolbfem.support.text import read_text

MAX_BYTES = 5_000_000  # far more than anyone types; a larger file is data that was named by mistake


class Scenario:
    """The settings of a run: the domain, the parameters, the limits on the controls, and the horizon.

    A scenario is checked when it is made, and is never changed. Each of its tables is an attribute.

    Args:
        tables: The tables of a scenario file, each as a dictionary. docs/scenario.md lists their keys.

    Example:
        >>> import wolbfem
        >>> line = wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": 40})
        >>> line.replace({"release.budget": 0.8}).release.budget
        0.8
    """

    #: The name of the model that a saved result ran this scenario with.
    _saved_model: str | None = None

    def __init__(self, **tables: Any) -> None:
        self._adopt(validate(normalise(tables), Path.cwd()))

    @classmethod
    def load(cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Self:
        """Read a scenario from a TOML file.

        Args:
            path: The file. The paths in it are relative to its folder.
            overrides: New values for keys such as "release.budget".

        Returns:
            The scenario.
        """
        return cls._load(Path(path), overrides or {}, command="", parameters=None)

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """Make a copy in which some keys are changed.

        Args:
            changes: New values for keys such as "release.budget". None removes a key.

        Returns:
            The new scenario.
        """
        changed = self._of(validate(override(self._tables(), changes), self._folder), self._folder)
        changed._saved_model = self._saved_model
        return changed

    @classmethod
    def _load(
        cls, path: Path, overrides: Mapping[str, Any], command: str, parameters: Parameters | None = NO_PARAMETERS
    ) -> Self:
        """Read a file for a known command and model, so that their faults are reported with the rest."""
        text, folder = read_text(path, MAX_BYTES), path.absolute().parent
        try:
            tables = override(normalise(parse_toml(text)), overrides)
            return cls._of(validate(tables, folder, command, parameters=parameters), folder)
        except InputError as error:
            raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None

    @classmethod
    def _of(cls, settings: Settings, folder: Path) -> Self:
        scenario = cls.__new__(cls)
        scenario._adopt(settings, folder)
        return scenario

    def _adopt(self, settings: Settings, folder: Path | None = None) -> None:
        self._settings, self._folder = settings, folder or Path.cwd()
        self.domain, self.model, self.release = settings.domain, settings.model, settings.release
        self.time, self.objective, self.optimizer = settings.time, settings.objective, settings.optimizer
        self.solver, self.limits = settings.solver, settings.limits
        self.barrier, self.uncertainty, self.traps = settings.barrier, settings.uncertainty, settings.traps
        self.control, self.ensemble, self.sweep = settings.control, settings.ensemble, settings.sweep

    def _tables(self) -> dict[str, Any]:
        return dict(tables_of(self._settings))

    def __repr__(self) -> str:
        return "Scenario(" + ", ".join(f"{name}={table!r}" for name, table in self._tables().items()) + ")"


def without_lattice(scenario: Scenario) -> Scenario:
    """Turn the lattice off unless it is stated, so that work which goes on from an older run keeps its mesh."""
    domain = scenario.domain
    if not domain.is_gis or "lattice" in domain.model_fields_set:
        return scenario
    settings = scenario._settings.model_copy(update={"domain": domain.model_copy(update={"lattice": False})})
    changed = Scenario._of(settings, scenario._folder)
    changed._saved_model = scenario._saved_model
    return changed


def tables_of(node: Any) -> Any:
    """Turn what was given into plain values that read back to the same settings. Python objects stay as they are."""
    match node:
        case BaseModel():
            return tables_of(given_in(node))
        case Interval(low, high):
            return tables_of([low, high])
        case Factor():
            return tables_of({name: value for name, value in vars(node).items() if value})
        case dt.date() | dt.time():
            return node.isoformat()
        case Quantity() | Formula():
            return node.text
        case Regions():
            return tables_of(node.values)
        case Mapping():
            return {name: tables_of(value) for name, value in node.items()}
        case tuple() | list():
            return [tables_of(item) for item in node]
        case Path():
            return str(node)
    return node


def with_defaults(settings: Settings) -> dict[str, Any]:
    """Give every key that has a value, whether it was given or not."""

    def filled(section: BaseModel) -> dict[str, Any]:
        return {key: tables_of(value) for key, value in section if not _is_empty(value)}

    tables = tables_of(settings)
    tables |= {name: filled(getattr(settings, name)) for name in SECTIONS.keys() - {*REPEATED_SECTIONS, "control"}}
    if settings.control:
        tables["control"] = {name: filled(section) for name, section in settings.control.items()}
    return dict(sorted(tables.items()))


def _is_empty(value: object) -> bool:
    # By type, since == on a DOLFINx function builds an equation.
    return value is None or (isinstance(value, tuple | dict) and not value)


def is_dimensional(settings: Settings) -> bool:
    """Tell whether the run is in metres and days."""
    has_months = any(isinstance(model.season, tuple) for model in (settings.model, *settings.ensemble))
    has_units = any(isinstance(value, Quantity) and any(value.powers) for _, value in rules.given_values(settings))
    return settings.domain.is_gis or settings.time.start is not None or has_months or has_units


def settings_for(
    scenario: Scenario,
    command: str,
    parameters: Parameters = NO_PARAMETERS,
    controls: Collection[str] = (),
    has_release: bool = True,
) -> Settings:
    """Give the scenario's settings, if they suit `command` and a model with these parameters and controls."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a Scenario, not {type(scenario).__name__}; read a file with Scenario.load")
    settings = scenario._settings
    if has_release:
        if may_be_plain(tables := scenario._tables()):  # so the built-in parameters' ranges are not yet checked
            validate(tables, scenario._folder, command, parameters=parameters)
        faults = [*unknown_parameters(settings, parameters), *rules.unmet_needs(settings, command)]
    else:
        faults = list(foreign_keys(settings, parameters))
    refuse([*faults, *unknown_controls(settings, controls), *rules.file_faults(settings)])
    return settings
