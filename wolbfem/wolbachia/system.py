"""A model of an infection as the core sees it.

The release is the core's impulse, and the capacity the weight of its diffusion operator. A season is its modulation.
The survival, the initial share and the objective's weight are parameters like any other.
"""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import ufl

from wolbfem.core.pde.checks import blaming
from wolbfem.core.pde.fingerprint import fingerprints
from wolbfem.core.pde.pde import PDE, Expr, Parameters
from wolbfem.core.pde.pointwise import evaluate
from wolbfem.core.pde.symbols import MODULATION, MODULATION_RATE, placeholder_mesh
from wolbfem.core.pde.system import FINAL_COST, SortedForm, System, Values
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.wolbachia.model import (
    BUILT_IN_PARAMETERS,
    INITIAL_SHARE,
    WEIGHT,
    Model,
    has_own,
    own_controls,
    own_parameters,
)

SURVIVAL = "survival"
_TIE_BREAK = 0.01  # the factor on J where areas have targets of their own
_KEPT_SYSTEMS = 32  # more than the built-in models have variants
# What a model's method of each name must give. A model may keep anything else under these names.
_KINDS = {"running_cost": ufl.Form, "final_cost": ufl.Form, "constraints": Mapping, "dirichlet": Mapping}


class ModelSystem(System):
    """A system that also has the model's own expressions `reaction`, `release`, `settled`, `cost` and `infected`.

    With `linear_cost`, J is the uninfected share alone. With `seasonal`, the capacity has a factor that varies in time.
    With a number of `areas`, each has its uninfected share as a constraint, and J is there only to settle their ties.
    """

    diffusion_parameter = "diffusion"

    def __init__(
        self,
        model: Model,
        mesh: Any,
        uniform: Collection[str] = (),
        supports: Mapping[str, tuple[str, ...]] | None = None,
        linear_cost: bool = False,
        seasonal: bool = False,
        areas: int = 0,
    ) -> None:
        if not model.states or len(model.mobility) not in (0, len(model.states)) or min(model.mobility, default=0) < 0:
            raise InputError("model: it needs at least one state, and a mobility of 0 or more for each")
        self.model, self.linear_cost, self.seasonal = model, linear_cost, seasonal
        #: The symbols of the areas' weights, which are also the names of their constraints.
        self.areas = tuple(f"area {number}" for number in range(areas))
        self.weight_parameter = "capacity" if model.per_capacity else None
        self._ignored: list[str] = []
        # A form's D is constant in each cell. The capacity's gradient tells which operator the form means.
        super().__init__(model, mesh, {*uniform, "diffusion"} - {"capacity"}, supports)
        held = {symbol for name in ("reaction", "release", "settled") for symbol in self.program(name).symbols}
        #: The symbols on which the model's own scales of time and density depend.
        self.scale_parameters = sorted(held - {*self.states, *self.controls, INITIAL_SHARE})

    @staticmethod
    @functools.lru_cache(maxsize=_KEPT_SYSTEMS)
    def of_builtin(
        model: Model, dimension: int = 1, linear_cost: bool = False, seasonal: bool = False, areas: int = 0
    ) -> "ModelSystem":
        """Give a system that is cached, which is safe only for a model that cannot be changed between runs."""
        return ModelSystem(model, placeholder_mesh(dimension), linear_cost=linear_cost, seasonal=seasonal, areas=areas)

    def settled(self, values: Values, share: Array) -> Array:
        """Give the state of a settled population of which `share` is infected."""
        return evaluate(self, "settled", {**values, INITIAL_SHARE: share}, [share])

    def notes(self, degree: int) -> list[str]:
        return [*super().notes(degree), *self._ignored]

    def _declared(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return own_controls(self.model), (*BUILT_IN_PARAMETERS, INITIAL_SHARE, WEIGHT, *own_parameters(self.model))

    def _attributes(self, names: Sequence[str]) -> dict[str, Expr]:
        attributes = super()._attributes(names) | {"capacity_rate": ufl.as_ufl(0.0)}
        if self.seasonal:
            attributes["capacity"] *= self.symbols[MODULATION]
            attributes["capacity_rate"] = self.symbols[MODULATION_RATE]
        return attributes

    def _call(self, method: str, *arguments: Any) -> Any:
        """Call a method of the model, which may be older than some of `PDE`'s and use their names otherwise."""
        if self.linear_cost and method in ("running_cost", "constraints"):
            return getattr(PDE, method)(self.model, *arguments)
        if method not in (*_KINDS, "initial_state", "form"):
            return super()._call(method, *arguments)
        if has_own(self.model, method):
            if isinstance(given := super()._call(method, *arguments), _KINDS.get(method, object)):
                return given
            kind = "a UFL form" if _KINDS[method] is ufl.Form else "a dictionary"
            self._ignored.append(f"The model's method `{method}` does not return {kind}, so it is not used as such.")
        elif method in vars(type(self.model)) and callable(getattr(self.model, method)):
            self._ignored.append(f"The model's method `{method}` has other arguments than a PDE's, so it is not used.")
        return getattr(Model, method)(self.model, *arguments)

    def _is_required(self, method: str) -> bool:
        return False

    def _read_expressions(self, y: Expr, c: Parameters) -> None:
        states, expressions = list(y), self._expressions
        expressions["reaction"] = self._for_each_state("reaction", states, c)
        expressions["release"] = self._for_each_state("release", states, c)
        expressions["impulse"] = [self.symbols[SURVIVAL] * change for change in expressions["release"]]
        expressions["settled"] = self._for_each_state("initial", self.symbols[INITIAL_SHARE], c)
        expressions["initial"] = self._for_each_state("initial_state", c)
        outputs = {"infected": self._one("infected", states, c)} | self._named("outputs", states, c)
        self._set_outputs(outputs)
        expressions["infected"] = [outputs["infected"]]
        expressions["cost"] = [1 - outputs["infected"] if self.linear_cost else self._one("cost", states, c)]

    def _read_integrals(self, y: Expr, c: Parameters) -> None:
        super()._read_integrals(y, c)
        if self.linear_cost or not has_own(self.model, "final_cost"):
            # With no terms to assemble, the integrand is interpolated, whatever the elements.
            self.integrals[FINAL_COST] = SortedForm()
            self._expressions[FINAL_COST] = [self.symbols[WEIGHT] * self._expressions["cost"][0]]
        if self.areas:
            self.constraints = self.areas
            self._expressions[FINAL_COST] = [_TIE_BREAK * self._expressions[FINAL_COST][0]]
        for area in self.areas:
            self.integrals[f"constraint {area}"] = SortedForm()
            self._expressions[f"constraint {area}"] = [self.symbols[area] * self._expressions["cost"][0]]

    def _one(self, method: str, *arguments: Any) -> Expr:
        with blaming(method):
            return self._checked(method, self._call(method, *arguments))


def model_fingerprints(model: PDE) -> dict[str, str]:
    """Give the `fingerprints` of a user's PDE or model. Without a season, the terms in `capacity_rate` would vanish."""
    if isinstance(model, Model):
        return fingerprints(model, lambda mesh: ModelSystem(model, mesh, seasonal=True))
    return fingerprints(model, lambda mesh: System(model, mesh))
