"""What each command prints. A new command adds a function, and a row of `_DESCRIPTIONS` at the end."""

import itertools
from collections.abc import Callable, Iterator

from wolbfem.results.contents import Summary, carried_out_row, has_release
from wolbfem.results.report import phrases
from wolbfem.results.report.fit_words import describe_fit
from wolbfem.results.report.phrases import number, share
from wolbfem.results.report.plan_words import describe_budget, describe_plan
from wolbfem.results.report.trap_words import describe_traps
from wolbfem.results.stored import Tables

_MOST_SWEEP_ROWS = 60  # more would push the verdict off the screen
_SWEEP_COLUMNS = ("objective", "mean_infected", "chance", "fate", "budget_used", "mosquitoes")


def describe(summary: Summary, tables: Tables) -> list[str]:
    """Give a result as lines of text, with the verdict first."""
    lines = list(_DESCRIPTIONS[summary["command"]](summary, tables))
    return lines + (["Lengths are in metres, and times in days."] if summary.get("units") else [])


def _analysis(s: Summary, tables: Tables) -> Iterator[str]:
    if "hypotheses" in s:
        theta, density, theta_c = (number(s[key]) for key in ("theta", "threshold_density", "theta_c"))
        yield f"Threshold θ = {theta}, reached by releasing G(θ) = {density}; θ_c = {theta_c}."
        if (upper := s.get("upper_equilibrium")) is not None and share(upper) != share(1.0):
            yield f"Where the infection takes hold, its share levels off at {share(upper)}."
        yield f"Front speed: {number(s['front_speed'])}."
        if s.get("blocking_resistance") is not None:
            yield f"A barrier stops a front if its resistance is over {number(s['blocking_resistance'])}."
        failing = "; ".join(name for name, holds in s["hypotheses"].items() if not holds)
        yield f"Of the paper's hypotheses, these fail: {failing}." if failing else "The paper's hypotheses all hold."
        yield from _bubbles(s)
    if (curvature := s["uniform_curvature"]) is not None:
        kind = "a saddle" if curvature < 0 else "no saddle"
        yield f"The uniform release has least curvature {number(curvature)} by the discrete Hessian: {kind}."
    if s["uniform_curvature_formula"] is not None:
        yield f"The eigenmode formula gives {number(s['uniform_curvature_formula'])}."
        for i, mode in enumerate(s["modes"], 1):
            yield f"  mode {i}: {number(mode['curvature'])} (with the paper's sign, {number(mode['paper'])})"


def _bubbles(s: Summary) -> Iterator[str]:
    def cell(row: Summary) -> str:
        size = f"{number(row['radius'])}, {number(row['cost'])}" if row["cost"] else "none exists"
        return f"{row['dimension']}D {size:22}"

    yield "Bubbles, as radius and cost:"
    for alpha, rows in itertools.groupby(s["bubbles"], lambda row: row["alpha"]):
        yield f"  α = {alpha:<6.4g}" + "".join(map(cell, rows)).rstrip()
    if best := s["cheapest_bubble"]:
        size = f"radius {number(best['radius'])} and cost {number(best['cost'])}"
        yield f"The cheapest under the cap has α = {best['alpha']:.4g}, {size}."
        fits = {True: "fits", False: "does not fit"}
        budget = "" if best["fits_budget"] is None else f", and {fits[best['fits_budget']]} the budget"
        yield f"It {fits[best['fits_domain']]} in the domain{budget}. Against a wall a part of it is enough."
    else:
        yield f"No bubble in {s['dimension']}D stays under the cap. A bubble is sufficient for invasion, not necessary."


def _verification(s: Summary, tables: Tables) -> Iterator[str]:
    rates = (s["gradient_rate"], s["hessian_rate"])
    gradient, hessian = ("only rounding is left" if rate is None else number(rate) for rate in rates)
    yield "The derivatives are right." if s["verified"] else "The derivatives FAILED their test."
    yield f"Taylor rates: {gradient} with the gradient (2 is exact), {hessian} with the Hessian (3)."
    mesh = "unknown, since the mesh is fixed" if s["mesh_error"] is None else f"{s['mesh_error']:.2g}"
    yield f"J = {number(s['objective'])}."
    yield f"Its relative error from the step is about {s['step_error']:.2g}; from the mesh, {mesh}."
    for name, control in s.get("control_errors", {}).items():
        order = "" if control.get("order") is None else f", and it converges with order {control['order']:.2g}"
        yield f"The relative error of the optimal {name} is about {control['error']:.2g}{order}."
    yield f"One objective and gradient takes {s['gradient_seconds']:.3g} s."


def _sweep(s: Summary, tables: Tables) -> Iterator[str]:
    yield f"Swept {', '.join(s['keys'])}: {s['finished']} of {s['points']} points are finished."
    if rows := tables["sweep"]:
        yield from _aligned(_sweep_cells(s, [*map(carried_out_row, rows[:_MOST_SWEEP_ROWS])]))
    if meaning := phrases.sweep_outcomes(rows):
        yield f"{meaning}."
    if len(rows) > _MOST_SWEEP_ROWS:
        yield f"  and {len(rows) - _MOST_SWEEP_ROWS:,} more rows, in sweep.csv"
    if s["finished"] == s["points"] and not s["converged"]:
        yield "Some points did NOT CONVERGE; see the table."


def _sweep_cells(s: Summary, rows: list[Summary]) -> list[list[str]]:
    def cell(row: Summary, column: str) -> str:
        value = row.get(column)
        if value is None:
            return ""
        if column == "fate" and phrases.is_remnant({**s, **row}, row):
            return f"failed: a small remnant {value}"
        if column in ("mean_infected", "chance"):
            return share(value)
        return number(value) if isinstance(value, float) else str(value)

    own = dict.fromkeys(name for row in rows for name in row if name.startswith(("controls.", "constraints.")))
    names = [*_SWEEP_COLUMNS, *([] if has_release(s) else ["mean_objective"]), *own, "converged"]
    columns = [*s["keys"], *(name for name in names if any(row.get(name) is not None for row in rows))]
    return [columns, *([cell(row, column) for column in columns] for row in rows)]


def _aligned(cells: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "".join(f"  {text:>{width}}" for text, width in zip(row, widths, strict=True))


def _mesh(s: Summary, tables: Tables) -> Iterator[str]:
    measure = ("length", "area", "volume")[s["dimension"] - 1]
    yield f"The mesh has {s['nodes']:,} nodes and {s['cells']:,} cells, and its {measure} is {number(s['measure'])}."
    if s["regions"]:
        yield f"Regions: {', '.join(s['regions'])}."


_DESCRIPTIONS: dict[str, Callable[[Summary, Tables], Iterator[str]]] = {
    "simulate": describe_plan,
    "optimize": describe_plan,
    "budget": describe_budget,
    "sweep": _sweep,
    "analyze": _analysis,
    "verify": _verification,
    "mesh": _mesh,
    "fit": describe_fit,
    "place-traps": describe_traps,
}
