"""The summary of a command that runs a plan, as typed records. Their fields are the keys of summary.json."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from wolbfem.commands.control_facts import ControlFacts
from wolbfem.planning.baselines import Setbacks
from wolbfem.planning.optimization import Convergence
from wolbfem.planning.outcome import Cost, Outcome
from wolbfem.planning.outlook import CostOutlook, Outlook
from wolbfem.support.records import inline


@dataclass(frozen=True)
class LeastStock:
    """What `budget` was asked for, and what it found."""

    least_budget: float | None  # None if no stock is enough
    target: float
    wanted_chance: float | None
    would_be_enough: Mapping[str, float | None] | None = None  # wider limits under which some stock is


@dataclass(frozen=True)
class Method:
    """How the equation was solved."""

    mesh_size: float | None  # None for a mesh that was given
    step: float
    steps: int
    scheme: str
    scheme_reason: str
    diffusion_method: str
    objective_since: float | None


@dataclass(frozen=True)
class LoggedTotals:
    released: float
    dates: int
    last: float


@dataclass(frozen=True)
class ReleaseTotals:
    """What is released and when, and the population that it meets."""

    budget_used: float
    dates: Sequence[float]
    spent_by_date: Sequence[float]
    upper_equilibrium: float
    total_weight: float
    total_capacity: float
    logged: LoggedTotals | None = None


@dataclass(frozen=True)
class SheetTotals:
    """What a town's sheets add up to."""

    dates: Sequence[float]
    spent_by_date: Sequence[int]
    spacing: float
    points: int
    stops: int
    mosquitoes: int
    containers: int | None
    cut_short: bool


@dataclass(frozen=True)
class AgainstTarget:
    """How a rounded plan stands to `objective.target`."""

    wanted_chance: float | None
    missed_before_rounding: bool | None = None  # None where that is not known
    least_infected: float | None = None  # of any neighbourhood, if the target is for each


@dataclass(frozen=True, kw_only=True)
class RoundedOutcome:
    """A town's plan as it is on the sheets."""

    outcome: Outcome = inline()
    setbacks: Setbacks | None = inline(default=None)
    totals: SheetTotals = inline()
    outlook: Outlook | None = None
    misses_target: bool
    target: AgainstTarget | None = inline(default=None)


@dataclass(frozen=True)
class CutShort:
    """Why a run ended after its optimiser had finished, and what it left undone."""

    converged: bool
    stopped_by: str
    unfinished: str


@dataclass
class PlanSummary:
    """A command states the first group of fields, and `plan_result` fills in the others that apply."""

    outcome: Outcome | Cost = inline()
    setbacks: Setbacks | None = inline(default=None)
    baselines: Mapping[str, Outcome] = inline(default_factory=dict)
    convergence: Convergence | None = inline(default=None)
    least_stock: LeastStock | None = inline(default=None)

    controls: ControlFacts | None = inline(default=None)
    method: Method | None = inline(default=None)
    release: ReleaseTotals | None = inline(default=None)
    outlook: CostOutlook | None = None
    sensitivity: list[dict[str, Any]] | None = None  # the rows of that table
    rounded_plan: RoundedOutcome | None = None
    advice: Mapping[str, Any] = field(default_factory=dict)
    impact: Mapping[str, Any] = field(default_factory=dict)
    cost: Mapping[str, Any] = field(default_factory=dict)
    cut_short: CutShort | None = inline(default=None)  # its keys take the place of those of `convergence`
    calendar_dates: list[str] | None = None
