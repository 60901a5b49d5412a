"""Descents from seeded starts, one after another on all ranks, for a problem that has no stock to search for."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from wolbfem.core.control.constrained import Multipliers
from wolbfem.core.control.minima import is_parted, random_values
from wolbfem.planning.finish import Finisher, Optimum
from wolbfem.planning.restart import Restart
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.log import log, stage

_MOST_MINIMA = 20  # that are kept, each with its plan


@dataclass
class Minimum:
    """Where some of the starts have ended."""

    plan: Array
    objective: float
    residual: float
    converged: bool
    is_feasible: bool
    multipliers: Multipliers
    starts: int = 1

    @property
    def rank(self) -> tuple[bool, float]:
        """Order minima by J. Those that miss a constraint come last, by how far they miss it."""
        return not self.is_feasible, self.objective if self.is_feasible else max(self.multipliers.errors)


@dataclass
class Multistart:
    """The first start is the scenario's own, and the others are smooth random fields. Each is finished in full."""

    finisher: Finisher
    restart: Restart
    minima: list[Minimum] = field(default_factory=list)  # the best first
    done: int = 0
    failures: int = 0  # starts from which the equation could not be solved

    def run(self, first: Array, count: int) -> None:
        """Descend from `count` starts, or until the finisher is stopped. Afterwards there is always a minimum."""
        finisher, discretization = self.finisher, self.finisher.discretization()
        stage(f"Descending from {count} start(s) on {discretization.fields.nodes.size:,} nodes")
        unfinished = self._resume()
        deadline = finisher.options.search_time and finisher.clock.seconds + finisher.options.search_time
        while self.done < count:
            if self.minima and finisher.clock.stop_reason(finisher.hierarchy.comm, deadline):
                return
            start = unfinished if unfinished is not None else self._random_start() if self.done else first
            finisher.multipliers, unfinished = Multipliers(), None
            try:
                optimum = finisher.finish([start], discretization.timing.dates)
            except SolverError:
                if not self.done:
                    raise
                self.failures += 1
            else:
                if finisher.stopped_by and finisher.clock.stop_reason(finisher.hierarchy.comm):
                    self._save(optimum.point.plan)
                    self._add(optimum)
                    return
                self._add(optimum)
                finisher.stopped_by = ""  # a start that runs out of evaluations does not end the others
            self.done += 1
            self._save()

    def _random_start(self) -> Array:
        discretization = self.finisher.discretization()
        feasible, x = discretization.feasible(self.finisher.density_bound), discretization.fields.nodes.x
        sizes, number = feasible.sizes(self.minima[0].plan)[:, 0], self.done - 1
        random = np.random.default_rng([self.finisher.options.seed, number // 2])
        sign = (-1) ** number  # the starts come in pairs of mirror images
        return np.vstack([random_values(each, x, sizes[each.rows.start], random, sign) for each in feasible.controls])

    def _add(self, optimum: Optimum) -> None:
        """Count the optimum towards the known minimum that it lies in, or else add it."""
        finisher, point = self.finisher, optimum.point
        residual, is_feasible = optimum.feasible.residual(point), not finisher.unmet_constraints()
        new = Minimum(
            point.plan, point.value, residual, finisher.has_converged(optimum), is_feasible, finisher.multipliers
        )
        with finisher.objectives(optimum.discretization) as objective_on:
            for known in list(self.minima):
                lower, higher = sorted((known, new), key=lambda minimum: minimum.rank)
                objective = objective_on(optimum.dates)
                if higher.multipliers.penalties:
                    objective = objective.penalized(higher.multipliers.augmented())
                if not is_parted(objective, higher.plan, lower.plan):
                    self.minima = [each for each in self.minima if each is not known]
                    new = replace(lower if lower.converged or not higher.converged else higher, starts=known.starts + 1)
                    break
        self.minima = sorted([*self.minima, new], key=lambda minimum: minimum.rank)[:_MOST_MINIMA]

    def _save(self, unfinished: Array | None = None) -> None:
        plans = [minimum.plan for minimum in self.minima] + ([] if unfinished is None else [unfinished])
        minima = [asdict(replace(minimum, plan=None)) for minimum in self.minima]  # type: ignore[arg-type]
        facts = {"done": self.done, "failures": self.failures, "minima": minima, "counts": vars(self.finisher.counts)}
        nodes = self.finisher.discretization().fields.nodes
        self.restart.save("search", nodes.comm, facts, nodes.ids, np.array(plans))

    def _resume(self) -> Array | None:
        """Take up any saved state. Returns the plan of a descent that was cut short."""
        nodes = self.finisher.discretization().fields.nodes
        facts = self.restart.facts("search", nodes.comm)
        if not facts or "minima" not in facts:
            return None
        plans = self.restart.maps("search", nodes.comm, nodes.ids)
        for saved, plan in zip(facts["minima"], plans, strict=False):
            self.minima.append(Minimum(**saved | {"plan": plan, "multipliers": Multipliers(**saved["multipliers"])}))
        self.done, self.failures = facts["done"], facts["failures"]
        vars(self.finisher.counts).update(facts["counts"])
        log.info("Resuming after %d start(s)", self.done)
        return plans[-1] if len(plans) > len(self.minima) else None
