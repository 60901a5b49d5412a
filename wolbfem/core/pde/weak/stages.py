"""A schedule's steps as stages of the θ-method, which pair up to an L-stable Runge–Kutta method of second order."""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from wolbfem.core.pde.schedule import Schedule, Step
from wolbfem.support.arrays import Array

# Alexander's two-stage method, as each stage's share of the step and its θ. Both are implicit over γ of the step.
_GAMMA = 1 - math.sqrt(0.5)
_METHOD = ((1 - _GAMMA, _GAMMA / (1 - _GAMMA)), (_GAMMA, 1.0))
# One step of that method turns some short waves over, at up to 21% of their height. Two equal ones turn none over, so
# the first step from a state with jumps is halved.
_HALVES = (0.0, 0.5, 1.0)
_LAYER_GROWTH = 0.25  # substeps that resolve a stiff mode grow by this share, and the first is this part of its time


@dataclass(frozen=True)
class Stage:
    """An implicit stage, which takes z to z + (Y − z)/θ, where Y is a backward Euler step over θ of the length."""

    step: Step
    theta: float = 1.0
    follows_smoothly: bool = False  # whether the rate of change in the stage before is a fair guess for this one's

    @property
    def time(self) -> float:
        """Give the time of Y."""
        return self.step.start + self.theta * self.step.length


def weak_stages(schedule: Schedule, frames: Collection[int]) -> tuple[list[Stage], dict[int, int]]:
    """Give the stages up to the last of the frames, and for each frame the number of stages before it."""
    stages: list[Stage] = []
    stages_before, is_overfilled = {0: 0}, False
    for number, step in enumerate(schedule.steps[: max(frames)]):
        if step.is_instant:
            stages.append(Stage(step))
        else:
            stiffness = schedule.time_steps.fast_rate * step.nominal if is_overfilled else 0.0
            for start, end in itertools.pairwise(_division(step, stiffness)):
                stages += _runge_kutta(step.part(start, end - start), follows_smoothly=not step.is_rough)
        stages_before[number + 1], is_overfilled = len(stages), step.is_instant
    return stages, {frame: stages_before[frame] for frame in frames}


def _runge_kutta(step: Step, follows_smoothly: bool) -> list[Stage]:
    (first_share, first_theta), (last_share, last_theta) = _METHOD
    return [
        Stage(step.part(0.0, first_share), first_theta, follows_smoothly),
        Stage(step.part(first_share, last_share), last_theta, follows_smoothly),
    ]


def _division(step: Step, stiffness: float) -> Array:
    """Give the ends of a step's substeps, from 0 to 1. `stiffness` is its length over a fast mode's time."""
    count = math.ceil(math.log1p(stiffness) / math.log1p(_LAYER_GROWTH))
    if count >= len(_HALVES):
        return (np.geomspace(1, 1 + stiffness, count + 1) - 1) / stiffness
    return np.array(_HALVES if step.is_rough else (0.0, 1.0))
