"""The choices of `uncertainty.risk`, with all but their formulas, which are in core/control/risk.py."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RiskChoice:
    outlook_key: str  # of its estimate on fresh draws
    label: str  # as in "… is 7.8"
    aim: str  # as in "made to do well …"
    # The default for the residual. What is then left to gain is less than the sampling error, and would take hundreds
    # of evaluations. A risk in which few draws count has narrower valleys.
    tolerance: float


RISKS = {
    "mean": RiskChoice("mean_objective", "mean J", "on average", 0.03),
    "worst-fifth": RiskChoice("worst_fifth_objective", "J over the worst fifth", "in the worst fifth", 0.01),
}
