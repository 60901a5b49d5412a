"""How much searching a problem can afford."""

import math

import numpy as np

from wolbfem.core.control.search import Descents, SearchOptions

# Sizes of a problem, as the work of one gradient: nodes × steps × runs.
# Below this, as on an interval, there are few basins, and a plan costs as much side by side as alone. So a round takes
# one batch, and the first that gains nothing is the last.
_TINY = 5e3
_SMALL = 5e4  # up to this, Python's own time dominates, and a thorough search takes seconds
_LARGE = 4e5  # from this on, a search is cut to what towns have been seen to need
_HUGE = 2.5e6  # past this, even such a search would take many minutes, so fewer starts are tried
_SIDE_BY_SIDE_GAIN = 4.0  # a run in a full batch of single precision costs about this much less than one alone
_STARTS, _LEAST_STARTS = 32, 6  # two batches in single precision; and one start of each kind
# The most rounds is this, divided by the work of one gradient; each takes some hundreds of gradients' time. A town of
# many patches gets none: a change to one of them gains less than the descent does in that time.
_WORK_FOR_ROUNDS = 4e5
_ROUNDS_FOR_A_DISC, _LEAST_ROUNDS = 2, 4  # more than this find nothing new

_SCREENING, _WIDE_SCREENING = 15, 25  # evaluations that show which starts take hold; side by side they are cheaper
_TINY_STARTS = Descents(_STARTS, _WIDE_SCREENING)
# On rectangles, as few as one start in twenty leads to the best plan, and it may rank last until its 50th evaluation.
_THOROUGH_STARTS = Descents(128, 60)
_PARENTS = 3  # of a round's changes: a plan that ranks second or third may be nearer to the best basin
_SINGLE_CHANGES = 4  # in a round, where they cannot go side by side
_SETTLING = Descents(2, 40)  # enough to rank the best two changes against the plan that they came from
# Each pair is for a small problem and a large one. Stages take an even number of plans, which two ranks share.
_CHANGES = (Descents(32, 50), Descents(32, 15))
_FIRST_THINNING = (Descents(8, 40), Descents(4, 40))  # the patches take their shapes
_SECOND_THINNING = (Descents(4, 100), Descents(2, 100))  # they slide towards their places
_POLISH = (Descents(2, 300), Descents(2, 100))  # spares the fine mesh that many of its dearer evaluations
_POLISH_ON_DRAWS = (Descents(2, 300), Descents(2, 20))  # the finish takes other draws, which move the patches again
_PATIENCE = (3, 1)  # rounds in a row that may gain nothing


def choose_effort(
    work: float, runs: int, width: int, discs: float, starts: int | None, rounds: int | None
) -> SearchOptions:
    """Choose the size of each stage of the search.

    `work` is that of one run, of which a plan has `runs`. `width` plans go side by side, and the stock makes so
    many `discs`. The numbers of `starts` and `rounds` are the user's, if given.
    """
    work *= max(1.0, runs / _SIDE_BY_SIDE_GAIN)
    is_wide = width > 1
    largeness = float(np.clip(math.log(work / _SMALL) / math.log(_LARGE / _SMALL), 0, 1))

    def count(small: int, large: int) -> int:
        """Between the number for a small problem and that for a large one."""
        return round(small + largeness * (large - small))

    def stage(small: Descents, large: Descents, multiple: int = 2) -> Descents:
        plans = multiple * count(small.plans // multiple, large.plans // multiple) or large.plans
        return Descents(plans, count(small.evaluations, large.evaluations))

    screening_work = work / _SIDE_BY_SIDE_GAIN if is_wide else work
    affordable_starts = int(np.clip(_STARTS * _HUGE / _SIDE_BY_SIDE_GAIN / screening_work, _LEAST_STARTS, _STARTS))
    affordable_rounds = min(int(_WORK_FOR_ROUNDS / work), max(_LEAST_ROUNDS, math.ceil(_ROUNDS_FOR_A_DISC * discs)))
    screening, changes = Descents(affordable_starts, _SCREENING), Descents(_SINGLE_CHANGES, _SCREENING)
    if is_wide and work <= _TINY:
        screening, changes = _TINY_STARTS, Descents(width, _TINY_STARTS.evaluations)
    elif is_wide:
        screening, changes = (
            stage(_THOROUGH_STARTS, Descents(affordable_starts, _WIDE_SCREENING), width),
            stage(*_CHANGES),
        )
    return SearchOptions(
        starts=Descents(starts or screening.plans, screening.evaluations),
        thinnings=(stage(*_FIRST_THINNING), stage(*_SECOND_THINNING)),
        changes=changes,
        parents=_PARENTS if is_wide else 1,
        settling=_SETTLING,
        rounds=affordable_rounds if rounds is None else rounds,
        patience=rounds or (count(*_PATIENCE) if work > _TINY else 1),
        polish=stage(*(_POLISH if is_wide or runs == 1 else _POLISH_ON_DRAWS)),
    )
