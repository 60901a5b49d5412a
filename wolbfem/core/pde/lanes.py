"""A plan as the stages of one stepper see it: which of its rows act when, with the runs side by side."""

import math
from typing import Any

import numpy as np

from wolbfem.core.pde.schedule import Step
from wolbfem.core.pde.stepper import Inputs, Stepper
from wolbfem.core.pde.symbols import IMPULSE
from wolbfem.support.arrays import Array, aligned


class Lanes:
    """A plan has a row of nodal values for each date of an impulse, and then for each piece of each control.

    Outside it has the shape (rows, nodes), or (runs, rows, nodes) if each run has its own. Inside the lanes come last.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._run_count, self._lanes, self._dtype = len(stepper.runs), stepper.shape[-1], stepper.dtype
        self._controls, self._logged = stepper.system.controls, stepper.equation.logged
        self.date_count = len(stepper.schedule.timing.dates)  # the logged impulses are numbered after these

    def side_by_side(self, plans: Array) -> Array:
        """Put the runs' plans in their lanes. Lanes that have no run get the first one's."""
        if self._lanes == 1 and plans.dtype == self._dtype and plans.flags.carray:  # no sweep writes to its plan
            return plans.reshape(*plans.shape[-2:], 1)
        shape = (*plans.shape[-2:], self._lanes)
        plan = aligned(math.prod(shape), self._dtype).reshape(shape)
        plan[:] = plans[..., None] if plans.ndim == 2 else np.moveaxis(self.filled(plans), 0, -1)
        return plan

    def filled(self, by_run: Array) -> Array:
        """Repeat the first run's entry for the lanes that have none."""
        spare = self._lanes - len(by_run)
        return np.concatenate([by_run, by_run[[0] * spare]]) if spare else by_run

    def by_run(self, fields: Any) -> Array:
        """Bring the lanes that have a run to the first axis."""
        return np.ascontiguousarray(np.moveaxis(fields[..., : self._run_count], -1, 0), dtype=float)

    def controls(self, plan: Array, step: Step) -> dict[str, Array]:
        """Give the rows of the controls' pieces that hold in a step. Past the horizon the controls are 0."""
        if len(step.pieces) < len(self._controls):
            return {name: np.zeros_like(plan[0]) for name in self._controls}
        return {name: plan[row] for name, row in zip(self._controls, step.pieces, strict=True)}

    def inputs(self, plan: Array, step: Step, with_logged: bool = True) -> Inputs:
        """Give all that acts in a step: the controls, and the sum of its impulses if it has any."""
        inputs = self.controls(plan, step) if self._controls else {}
        if len(step.impulses) == 1 and step.impulses[0] < self.date_count:
            inputs[IMPULSE] = plan[step.impulses[0]]
        elif step.impulses:
            inputs[IMPULSE] = density = plan[self._planned(step)].sum(axis=0)
            for number in step.impulses if with_logged else ():
                if number >= self.date_count:
                    logged = self._logged[number - self.date_count]
                    density[logged.nodes] += logged.density[:, None]
        return inputs

    def places_for_derivatives(self, maps: Array, step: Step) -> Inputs:
        """Give the arrays to which a stage adds its derivatives by the inputs. Call `share_out` after it.

        They are rows of `maps` itself, unless the step has several planned impulses or none.
        """
        places = self.controls(maps, step) if self._controls else {}
        if step.impulses:
            planned = self._planned(step)
            places[IMPULSE] = maps[planned[0]] if len(planned) == 1 else np.zeros(maps.shape[1:], maps.dtype)
        return places

    def share_out(self, maps: Array, step: Step, by_inputs: Inputs) -> None:
        """Give each of several impulses in one step the derivative by their sum."""
        if len(step.impulses) > 1 and len(planned := self._planned(step)) > 1:
            maps[planned] += by_inputs[IMPULSE]

    def _planned(self, step: Step) -> list[int]:
        return [number for number in step.impulses if number < self.date_count]
