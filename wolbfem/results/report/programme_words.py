"""The advice for each neighbourhood, and a plan's people and money, in words for the report and the terminal."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from wolbfem.results.contents import Summary
from wolbfem.results.report import phrases
from wolbfem.results.report.phrases import counted, percent, stated_percent, whole

Row = Mapping[str, Any]
_MOST_NAMES = 6  # in one sentence; the table has all


def advice_table(summary: Summary, rows: Sequence[Row]) -> dict[str, list[str]]:
    """Give the cells of the table of neighbourhoods, by their headings. Columns that would say nothing are left out."""

    def outcome(row: Row, share: str, chance: str) -> str:
        return f"{percent(row[chance])} chance" if chance in row else percent(row[share])

    columns = {"Neighbourhood": [row["neighbourhood"] for row in rows], "Advice": [row["advice"] for row in rows]}
    if "tested" in rows[0]:
        columns["Trap counts so far"] = [
            f"{row['infected']:,} of {row['tested']:,}" if row["tested"] else "none" for row in rows
        ]
    if summary["advice"]["today"] or any(row["today"] for row in rows):
        columns["Share today"] = [_with_range(row, "today", percent) for row in rows]
        columns["If releases stop"] = [outcome(row, "expected_if_stopped", "chance_if_stopped") for row in rows]
    if _has_plan(rows):
        columns["With this plan"] = [outcome(row, "expected", "chance_of_target") for row in rows]
    if any(row.get("stops") for row in rows):
        columns["Mosquitoes it takes"] = [
            f"{row['to_release']:,} at {counted(row['stops'], 'stop')}" if row["stops"] else "none" for row in rows
        ]
    return columns


def advice_rule(summary: Summary, rows: Sequence[Row]) -> Iterator[str]:
    """State the rule behind the advice, and what the table's figures are."""
    rule, horizon = summary["advice"], phrases.day(summary, summary["advice"]["horizon"])
    goal = f"reaches {stated_percent(rule['target'])} by {horizon}"
    if "chance_of_target" in rows[0]:
        goal += f" with a chance of {stated_percent(rule['chance'])} or more"
    yield f"The advice is to stop where a neighbourhood {goal} even if all releases in the town stop."
    if _has_plan(rows):
        yield "It is to go on where this plan is needed for that and is enough, and to top up where it is not enough."
    else:
        yield "Elsewhere it is to top up; wolbfem budget tells with how many."
    figures = "The chances are those of reaching the target." if "chance_of_target" in rows[0] else ""
    yield figures or f"The outcomes are the shares with Wolbachia on {horizon}, if every assumed value is right."
    if rule["today"]:
        cause = "the last trap count" if _is_fitted(summary) else "the last release in the log"
        yield f"Today is {phrases.day(summary, rule['today'])}, the date of {cause}."
    if "tested" in rows[0]:
        yield "The counts are the carriers among all mosquitoes tested until then, so they lag behind today's share."


def impact_table(summary: Summary) -> list[tuple[str, str, str]]:
    """Give a label for each figure, with its value under the plan and if releases stop."""
    impact, cost, rows = summary["impact"], summary.get("cost", {}), []

    def when(time: float | None) -> str:
        return "not by the horizon" if time is None else phrases.day(summary, round(time))

    def price(amount: float | None) -> str:
        return "no one gains" if amount is None else money(amount)

    figures: dict[str, tuple[str, Callable[[Any], str]]] = {
        "people_protected": (f"People protected, of {whole(impact.get('people', 0))}", whole),
        "target_time": (f"{stated_percent(summary['advice']['target'])} is reached{phrases.in_each(summary)}", when),
        "cases_averted": ("Cases averted", whole),
    }
    for key, (label, shown) in figures.items():
        if key in impact:
            rows.append((label, _with_range(impact, key, shown), _with_range(impact["if_stopped"], key, shown)))
    if cost:
        rows.append(("Cost of the releases", money(cost["total"]), "0"))
    if "per_person" in cost:
        rows.append(("Cost for each further person protected", _with_range(cost, "per_person", price), ""))
    return rows


def impact_assumptions(summary: Summary) -> Iterator[str]:
    """State what the figures of `impact_table` mean, and what they rest on."""
    impact, target = summary["impact"], stated_percent(summary["advice"]["target"])
    if "target_time_low" in impact:
        is_drawn = _is_fitted(summary) or summary.get("outlook")
        yield f"The ranges hold in {'9 of 10 cases' if is_drawn else 'all the sets of values'}."
    if "people" in impact:
        yield f"People count as protected where over {target} of the mosquitoes carry Wolbachia at the horizon."
    else:
        yield "For the people protected, give impact.people in the scenario."
    if "efficacy" in impact:
        yield (
            "Cases are counted from the start to the horizon, at a steady impact.incidence. They are assumed to fall "
            f"in proportion to the share with Wolbachia, by {stated_percent(impact['efficacy'])} where all carry it. "
            "A trial in Yogyakarta found 77% fewer dengue cases (65% to 85%) at a share of about 95% (Utarini et al. "
            "2021, doi:10.1056/NEJMoa2030243). That a lower share protects in proportion is an assumption, and may "
            "overstate the gain. No range here includes the doubt about that, or about the incidence."
        )
    if priced := [item for item in ("containers", "mosquitoes", "stops") if item in summary.get("cost", {})]:
        yield f"The cost is that of this plan's {' and '.join(priced)} at your own prices, and of nothing else."


def in_brief(summary: Summary, rows: Sequence[Row]) -> Iterator[str]:
    """Give the lines for the terminal: the advice, once there are releases to stop, and any people and money."""
    if "advice" not in summary:
        return
    if summary["advice"]["today"] or phrases.in_each(summary):
        for advice in ("stop", "go on", "top up"):
            if names := [row["neighbourhood"] for row in rows if row["advice"] == advice]:
                more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
                yield f"{advice.capitalize()} in {', '.join(names[:_MOST_NAMES])}{more}."
    if "people" in summary["impact"] or "cost" in summary:
        for label, planned, stopped in impact_table(summary):
            yield f"{label}: {planned}" + (f"; if releases stop, {stopped}." if stopped and _has_plan(rows) else ".")


def what_would_be_enough(summary: Summary) -> Iterator[str]:
    """Say what higher cap or further dates would reach the target, where no stock does."""
    if not (found := summary.get("would_be_enough")):
        return
    cap, dates = found["budget_per_date"], found["more_dates"]
    if cap:
        yield f"A cap of about {phrases.number(cap)} on each date (release.budget_per_date) would be enough."
    if dates:
        yield f"About {counted(dates, 'more date')} at the same interval and cap would be enough."
    if not (cap or dates):
        yield "Neither a higher cap on each date nor more dates before the horizon was found to be enough."


def money(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}"


def _has_plan(rows: Sequence[Row]) -> bool:
    return any(row.get("stops") or row["expected"] != row["expected_if_stopped"] for row in rows)


def _is_fitted(summary: Summary) -> bool:
    return bool(summary["command"] == "fit" or summary["scenario"]["uncertainty"].get("fit"))


def _with_range(figures: Row, key: str, shown: Callable[[Any], str]) -> str:
    middle, low, high = (shown(figures.get(key + end, figures[key])) for end in ("", "_low", "_high"))
    if low == high == middle:
        return middle
    return f"{middle} ({low} at best)" if figures[key + "_high"] is None else f"{middle} ({low} to {high})"
