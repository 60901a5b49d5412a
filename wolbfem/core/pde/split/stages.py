"""Strang splitting: a schedule's steps as half a reaction, diffusion, and the other half."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from wolbfem.core.pde.schedule import Schedule, Step
from wolbfem.core.pde.stepper import QuadraturePoint
from wolbfem.support.arrays import Array

# Substeps that resolve a stiff mode: the first, in that mode's time scale, and the growth from each to the next.
_FIRST_LAYER_STEP, _LAYER_GROWTH = 0.2, 1.5
_WHOLE = (1.0,)


@dataclass(frozen=True)
class Stage:
    """A pointwise step in substeps of these fractions, followed by diffusion over a step unless that is None."""

    pointwise: Step
    fractions: tuple[float, ...] = _WHOLE
    diffusion: Step | None = None
    quadrature: tuple[QuadraturePoint, ...] = ()  # the trapezoidal rule, where a step's ends are frames


def split_stages(schedule: Schedule, frames: Collection[int]) -> tuple[list[Stage], dict[int, int]]:
    """Give the stages up to the last of the frames, and for each frame the number of stages before it.

    Where no frame is wanted, the half steps of reaction on either side of a step's end are taken as one.
    """
    time_steps, steps = schedule.time_steps, schedule.steps[: max(frames)]
    stages: list[Stage] = []
    stages_before, is_joined = {0: 0}, False
    for number, step in enumerate(steps):
        if step.is_instant:
            stages.append(Stage(step, (1 / time_steps.impulse_steps,) * time_steps.impulse_steps))
        elif is_joined:
            stages.append(Stage(steps[number - 1].part(0.5, 1.0), diffusion=step))
        else:
            stiffness = time_steps.fast_rate * step.nominal / 2 * step.is_rough
            stages.append(
                Stage(step.part(0.0, 0.5), tuple(_layer(stiffness)), step, (QuadraturePoint(step, 0.0, 0.5),))
            )
        is_joined = number + 1 not in frames and _continues(step, steps[number + 1])
        if not (is_joined or step.is_instant):
            stages.append(Stage(step.part(0.5, 0.5), quadrature=(QuadraturePoint(step, 1.0, 0.5),)))
        stages_before[number + 1] = len(stages)
    return stages, {frame: stages_before[frame] for frame in frames}


def _continues(step: Step, following: Step) -> bool:
    is_alike = (step.length, step.nominal, step.impulses) == (following.length, following.nominal, following.impulses)
    return is_alike and step.pieces == following.pieces and not (step.is_instant or following.is_rough)


def _layer(stiffness: float) -> Array:
    """Give substeps that grow geometrically from the fast time scale, so that only a few are needed."""
    count = math.ceil(math.log1p(stiffness / _FIRST_LAYER_STEP * (_LAYER_GROWTH - 1)) / math.log(_LAYER_GROWTH))
    sizes = _LAYER_GROWTH ** np.arange(max(count, 1))
    return np.asarray(sizes / sizes.sum())
