"""What a town's programme decides by: its plan beside stopping today, by neighbourhood and in people and money."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from wolbfem.commands.expected_outcome import ExpectedOutcome, expected_outcome
from wolbfem.commands.inputs import Inputs
from wolbfem.commands.odds import fresh_draws
from wolbfem.commands.plan_summary import SheetTotals
from wolbfem.planning.monte_carlo import Watch
from wolbfem.planning.outlook import HALF
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.results.stored import read_summary, read_tables
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import from_root, largest
from wolbfem.wolbachia.target import USUAL_CHANCE

Row = dict[str, Any]
_EFFICACY = 0.77  # the fall in cases in the trial of Utarini et al. (2021), doi:10.1056/NEJMoa2030243
_SQUARE_METRES_IN_A_HECTARE = 1e4


@dataclass(frozen=True)
class Prospects:
    """A town's outcome with a plan, and if all releases stop today, in the same cases."""

    inputs: Inputs
    discretization: Discretization
    watch: Watch
    collections: list[Row]  # the rows of a fit's table `by_trap`, or none
    planned: ExpectedOutcome
    stopped: ExpectedOutcome

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        discretization: Discretization,
        dates: Sequence[float],
        plan: Array,
        times: Array,
        counted: tuple[float, list[Row]] | None = None,
        posterior: Uncertainty | None = None,
    ) -> "Prospects":
        """Run both. Collective.

        `counted` is the time of a fit's last count with its table `by_trap`; by default those of `uncertainty.fit`.
        That time is today. Without a fit, today is the log's last date. A `posterior` is as in `FreshDraws`.
        """
        settings, fresh = inputs.settings, fresh_draws(inputs, discretization)
        fresh = fresh and replace(fresh, posterior=posterior)
        if fit := settings.uncertainty.fit:
            counted = from_root(inputs.comm, lambda: (read_summary(fit)["today"], read_tables(fit).get("by_trap", [])))
        today, by_trap = counted or (max(inputs.problem.timing.logged_dates, default=0.0), [])
        watch = Watch(min(today, inputs.problem.timing.horizon), settings.objective.target or HALF)
        so_far = plan.copy()
        so_far[np.flatnonzero(np.array(dates) >= watch.today)] = 0
        planned = stopped = expected_outcome(discretization, fresh, dates, plan, times, watch)
        if largest(inputs.comm, plan - so_far) > 0:
            stopped = expected_outcome(discretization, fresh, dates, so_far, times[:0], watch)
        return cls(inputs, discretization, watch, [row for row in by_trap if row["part"] == "fit"], planned, stopped)

    @classmethod
    def after_fit(
        cls, inputs: Inputs, posterior: Uncertainty, fitted: Discretization, counted: tuple[float, list[Row]]
    ) -> "Prospects":
        """Run the scenario's own releases on the mesh and steps of the fit, in the cases that later plans draw too."""
        hierarchy = inputs.hierarchy
        fields = hierarchy.fields(hierarchy.coarsening_of(fitted.fields))  # the fit may have had it whole on each rank
        on_all_ranks = hierarchy.discretize(fields, fields.given_plan().max(axis=0))
        discretization = replace(on_all_ranks, time_steps=fitted.time_steps)
        dates, plan = discretization.timing.dates, discretization.given_plan()
        return cls.of(inputs, discretization, dates, plan, np.zeros(0), counted, posterior)

    @property
    def wanted_chance(self) -> float:
        return self.inputs.settings.objective.chance or USUAL_CHANCE

    def neighbourhoods(self, stops: Sequence[Row] | None = None) -> list[Row]:
        """Give a row for each neighbourhood that has cells, with what it takes if the plan has `stops`."""
        zones, planned, target = self.discretization.fields.zone_means, self.planned, self.watch.target
        town = self.inputs.problem.source.town
        if town and (too_small := [name for name in town.names if name not in zones.names]):
            self.inputs.notes.add(
                f"{len(too_small)} neighbourhood(s), such as {too_small[0]!r}, hold no cell of the mesh, and so have "
                "no advice or target of their own. A smaller domain.mesh_size gives them some."
            )
        with_plan, if_stopped = planned.detail.by_zone, self.stopped.detail.by_zone
        chance, chance_if_stopped = (np.mean(shares >= target, axis=0) for shares in (with_plan, if_stopped))
        columns = {"neighbourhood": np.array(zones.names), "hectares": zones.measures / _SQUARE_METRES_IN_A_HECTARE}
        columns |= self._counts_so_far(zones.names) | planned.statistics(planned.detail.by_zone_today, "today")
        columns |= {"expected_if_stopped": if_stopped.mean(axis=0)} | planned.statistics(with_plan)
        if planned.band:
            columns |= {"chance_if_stopped": chance_if_stopped, "chance_of_target": chance}
        if stops is not None:
            columns["to_release"] = _sums(zones.names, [(stop["neighbourhood"], stop["mosquitoes"]) for stop in stops])
            columns["stops"] = _sums(zones.names, [(stop["neighbourhood"], 1) for stop in stops])
        is_enough = [chance_if_stopped >= self.wanted_chance, chance >= self.wanted_chance]
        columns["advice"] = np.select(is_enough, ["stop", "go on"], "top up")
        return [
            dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)
        ]

    def facts(self, sheets: SheetTotals | None = None) -> dict[str, Any]:
        """Give the summary's entries `advice` and `impact`, and with prices and a plan on sheets `cost`. Collective."""
        fields, settings = self.discretization.fields, self.inputs.settings
        impact = self._impact(self.planned) | {"if_stopped": self._impact(self.stopped)}
        if settings.impact.people is not None:
            impact["people"] = fields.nodes.integral(np.asarray(fields.people))
        if settings.impact.incidence is not None:
            impact["efficacy"] = self._efficacy
        rule = {"today": self.watch.today, "target": self.watch.target, "chance": self.wanted_chance}
        rule["horizon"] = self.inputs.problem.timing.horizon
        cost = self._cost(sheets) if sheets else {}
        return {"advice": rule, "impact": impact} | ({"cost": cost} if cost else {})

    @property
    def _efficacy(self) -> float:
        stated = self.inputs.settings.impact.efficacy
        return _EFFICACY if stated is None else stated

    def _impact(self, outcome: ExpectedOutcome) -> dict[str, Any]:
        impact, detail = self.inputs.settings.impact, outcome.detail
        is_reached = detail.target_times <= self.inputs.problem.timing.horizon
        figures = _quantiles(outcome, np.where(is_reached, detail.target_times, np.inf), "target_time")
        if impact.people is not None:
            figures |= outcome.statistics(detail.people_protected, "people_protected")
        if impact.incidence is not None:
            figures |= outcome.statistics(
                impact.incidence * self._efficacy * detail.people_times_share, "cases_averted"
            )
        return _as_stored(figures)

    def _cost(self, sheets: SheetTotals) -> dict[str, Any]:
        """Price the plan's own releases, and divide that among the people whom they add to those protected."""
        prices = self.inputs.settings.cost
        priced = {"containers": prices.container, "mosquitoes": prices.mosquito, "stops": prices.stop}
        parts = {item: price * getattr(sheets, item) for item, price in priced.items() if price is not None}
        if not parts:
            return {}
        total = float(sum(parts.values()))
        if self.inputs.settings.impact.people is not None:
            added = self.planned.detail.people_protected - self.stopped.detail.people_protected
            parts |= _quantiles(self.planned, np.where(added >= 1, total / added.clip(1), np.inf), "per_person")
        return _as_stored({"total": total} | parts)

    def _counts_so_far(self, names: Sequence[str]) -> dict[str, Array]:
        """Add up the fitted counts by the neighbourhood that each trap stands in."""
        town, traps = self.inputs.problem.source.town, [row for row in self.collections if "longitude" in row]
        if not (town and traps):
            return {}
        places = town.project([row["longitude"] for row in traps], [row["latitude"] for row in traps])
        areas = dict(shapely.STRtree(town.areas).query(shapely.points(places), "intersects").T.tolist())
        return {
            column: _sums(names, [(town.names[area], traps[trap][column]) for trap, area in areas.items()])
            for column in ("tested", "infected")
        }


def _sums(names: Sequence[str], amounts: Sequence[tuple[str, int]]) -> Array:
    sums = Counter[str]()
    for name, amount in amounts:
        sums[name] += amount
    return np.array([sums[name] for name in names])


def _quantiles(outcome: ExpectedOutcome, by_case: Array, name: str) -> dict[str, Any]:
    """Give the median and the range of a figure that is infinite in some cases, and so has no mean."""
    ends = {name: 0.5} | {f"{name}_{end}": probability for end, probability in outcome.band.items() if end != "median"}
    return {key: np.quantile(by_case, probability, method="higher") for key, probability in ends.items()}


def _as_stored(figures: Mapping[str, Any]) -> dict[str, float | None]:
    """Put None for what is infinite, since JSON has no such number."""
    return {name: float(value) if np.isfinite(value) else None for name, value in figures.items()}
