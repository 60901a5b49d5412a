"""The digest by which the files of the first releases know a model. It serves only to open those.

It depends on the order in which symbols are made. So it makes its own, and nothing here may change.
"""

import hashlib
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import ufl

from wolbfem.core.pde.checks import without_evaluation
from wolbfem.core.pde.pde import Parameters
from wolbfem.core.pde.program import Program
from wolbfem.support.errors import InputError
from wolbfem.wolbachia.model import Model, has_own, own_parameters

_SYMBOLS = (
    *("capacity", "death_rate", "death_ratio", "fecundity_cost", "incompatibility", "fecundity"),
    *("capacity_curvature", "x", "y", "z", "transmission", "diffusion", "capacity_rate", "t"),
)


def legacy_fingerprint(model: Model, linear_cost: bool = False, seasonal: bool = False) -> str:
    """Digest the reaction, the release, the cost, the initial state and the form.

    The text is empty for a model that those releases could not have run.
    """
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    space = ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", "interval", 1))
    parameter_names = (*_SYMBOLS, *own_parameters(model))
    variables = [ufl.Coefficient(space) for _ in range(len(model.states) + 2)]
    parameters = {name: ufl.Coefficient(space) for name in parameter_names}
    season, share = ufl.Coefficient(space), ufl.Coefficient(space)
    names = {symbol: name for name, symbol in parameters.items()} | {season: "season factor", share: "share"}
    names |= {symbol: f"v{number}" for number, symbol in enumerate(variables)}

    *y, density, length = variables
    changes = {"capacity": parameters["capacity"] * season} if seasonal else {"capacity_rate": ufl.as_ufl(0.0)}
    c: Any = Parameters(parameters | changes)
    try:
        step = [length * f + density * g for f, g in zip(model.reaction(y, c), model.release(y, c), strict=True)]
        infected = {"infected": model.infected(y, c), **model.outputs(y, c)}["infected"]
        cost = 1 - infected if linear_cost else model.cost(y, c)
        text = repr([Program(part, names).lines for part in (step, [cost], model.initial(share, c))])
    except (AttributeError, ValueError):
        return ""
    if has_own(model, "form"):
        text += repr([_form_signature(model, parameter_names, dimension) for dimension in (1, 2, 3)])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _form_signature(model: Model, parameter_names: Sequence[str], dimension: int) -> str:
    """Give UFL's signature of the form; or in a dimension that it is not written for, the kind of its failure."""
    cell = ("interval", "triangle", "tetrahedron")[dimension - 1]
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    states, scalars, tensors = (
        ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", cell, 1, shape=shape))
        for shape in ((len(model.states),), (), (dimension, dimension))
    )
    symbols = {name: ufl.Coefficient(scalars) for name in parameter_names}
    geometry = {"mesh": mesh, "normal": ufl.FacetNormal(mesh), "permeability": ufl.Coefficient(tensors)}
    geometry |= {"dx": _by_name(ufl.dx(mesh)), "ds": _by_name(ufl.ds(mesh))}
    position = [*ufl.SpatialCoordinate(mesh), 0.0, 0.0]
    geometry |= {name: ufl.variable(ufl.as_ufl(value)) for name, value in zip("xyz", position, strict=False)}
    c: Any = Parameters(symbols | geometry)
    try:
        with without_evaluation():
            form = model.form(ufl.Coefficient(states), ufl.TestFunction(states), c)
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
            raise TypeError
        used = [name for name in parameter_names if any(vars(c)[name] is f for f in form.coefficients())]
        return f"{form.signature()} {used}"  # a signature does not tell which coefficient is which
    except Exception as error:
        is_misfit = isinstance(error, ValueError | IndexError | TypeError) and not isinstance(error, InputError)
        return "InputError" if is_misfit else type(error).__name__


def _by_name(measure: Any) -> Callable[..., Any]:
    def part(*names: str | int) -> Any:
        return measure(tuple(zlib.crc32(str(name).encode()) for name in names)) if names else measure

    return part
