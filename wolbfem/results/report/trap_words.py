"""What `place-traps` prints."""

import math
from collections.abc import Iterator

from wolbfem.results.contents import Summary
from wolbfem.results.report.phrases import at, counted, percent
from wolbfem.results.stored import Tables


def headline(summary: Summary) -> str:
    design = summary["design"]
    kept = f" and the {design['kept']:,} kept" if design["kept"] else ""
    traps = counted(design["traps"], "new trap") + kept
    return f"With {traps}, {percent(design['variance_left'])} of the outcome's variance is expected to remain."


def describe_traps(summary: Summary, tables: Tables) -> Iterator[str]:
    design = summary["design"]
    yield headline(summary)
    by_kept = f", and the kept ones alone {percent(design['variance_left_by_kept'])}" if design["kept"] else ""
    yield f"New traps on a grid would leave {percent(design['variance_left_by_grid'])}{by_kept}."
    before = 100 * design["deviation"]
    yield (
        f"The outcome is the infected share {at(summary, design['horizon'])}. It is now "
        f"{100 * design['mean_infected']:.0f} ± {before:.1f}%, and the counts would narrow that to about "
        f"± {before * math.sqrt(design['variance_left']):.1f}."
    )
    yield (
        f"{design['choosing_draws']:,} draws chose the places, and {design['judging_draws']:,} others judged them, "
        f"with a standard error of {100 * design['variance_left_error']:.1f} points."
    )
