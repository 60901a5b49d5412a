"""Integrals that DOLFINx assembles, with the first and second derivatives that UFL supplies."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import ufl

from wolbfem.core.pde.assembly.assemblers import Scalar, Vector
from wolbfem.core.pde.assembly.bound_forms import BoundForms
from wolbfem.core.pde.equation import Run, values_at
from wolbfem.core.pde.pde import Form
from wolbfem.core.pde.stepper import STATE, Derivatives, Snapshot
from wolbfem.support.arrays import Array


class Integral:
    """A form without arguments, at the values that its `BoundForms` hold. Each part is compiled when first used."""

    def __init__(self, forms: BoundForms, form: Form) -> None:
        self.forms, self._form, self.value = forms, form, Scalar(form, forms.space.domain.mesh).assembled
        self._held = {name for name, function in forms.variables.items() if function in form.coefficients()}
        self._vectors: dict[tuple[str, bool], Vector] = {}

    def gradient(self, by: Collection[str], is_change: bool = False) -> Derivatives:
        """Give the derivatives by those of `by` that the form holds; or their change along the forms' `changes`."""
        space, derivatives = self.forms.space, {}
        for name in filter(self._held.__contains__, by):
            entries = self._vector(name, is_change).assembled()
            derivatives[name] = space.view(entries).copy() if name == STATE else entries[space.domain.dofs]
        return derivatives

    def _vector(self, name: str, is_change: bool) -> Vector:
        if (name, is_change) not in self._vectors:
            variable = self.forms.variables[name]
            form = ufl.derivative(self._form, variable)
            self._vectors[name, is_change] = Vector(along_changes(self.forms, form) if is_change else form, variable)
        return self._vectors[name, is_change]


def along_changes(forms: BoundForms, form: Form, names: Collection[str] | None = None) -> Form:
    """Give a form's derivative in the direction that the `changes` of these names hold, or of all."""
    parts = [ufl.derivative(form, forms.variables[name], forms.changes[name]) for name in names or forms.changes]
    return sum(parts[1:], parts[0])


class IntegralInLanes:
    """An `Integral` as a stepper gives it to the sweeps: for each run in turn, at a snapshot.

    `to_space` takes one lane of the stepper's state to the space's dofs, and `from_space` is its transpose.
    """

    def __init__(
        self,
        integral: Integral,
        runs: Sequence[Run],
        to_space: Callable[[Array], Array] = np.asarray,
        from_space: Callable[[Array], Array] = np.asarray,
    ) -> None:
        self._integral, self._runs, self._to_space, self._from_space = integral, runs, to_space, from_space

    def value(self, at: Snapshot) -> Array:
        values = np.zeros(at.y.shape[-1])
        for lane in range(len(self._runs)):
            self._assign(at, lane)
            values[lane] = self._integral.value()
        return values

    def gradient(self, at: Snapshot, by: Collection[str], change: Snapshot | None) -> Derivatives:
        derivatives = {STATE: np.zeros(at.y.shape)}
        for lane in range(len(self._runs)):
            self._assign(at, lane)
            if change is not None:
                self._integral.forms.assign(self._lane_of(change, lane), as_changes=True)
            for name, field in self._integral.gradient((STATE, *by), change is not None).items():
                field = self._from_space(field) if name == STATE else field
                derivatives.setdefault(name, np.zeros((*field.shape, at.y.shape[-1])))[..., lane] = field
        return derivatives

    def _assign(self, at: Snapshot, lane: int) -> None:
        forms, run = self._integral.forms, self._runs[lane]
        forms.load(run)
        forms.assign(values_at(at.time, run.modulation) | self._lane_of(at, lane))

    def _lane_of(self, at: Snapshot, lane: int) -> dict[str, Array]:
        return {STATE: self._to_space(at.y[..., lane])} | {name: field[:, lane] for name, field in at.inputs.items()}
