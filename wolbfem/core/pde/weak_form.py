"""Calling a model's `form`: on a mesh, to solve it; or on none, to check it and to tell one form from another."""

import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import basix.ufl
import ufl

from wolbfem.core.pde.checks import blaming, check_form, notes_on_second_derivatives, without_evaluation
from wolbfem.support.errors import InputError
from wolbfem.wolbachia.model import Expr, Form, FormParameters, Model, has_own_form

Measure = Callable[..., Any]  # from names or numbers of parts of the mesh, to their UFL measure
_CELLS = ("interval", "triangle", "tetrahedron")


def form_parameters(
    mesh: Any, symbols: Mapping[str, Expr], permeability: Expr, dx: Measure, ds: Measure
) -> FormParameters:
    """`mesh` is a UFL domain. It supplies the position, which `symbols` need not hold."""
    if taken := sorted(symbols.keys() & FormParameters.__annotations__.keys()):
        raise InputError(f"model: in a form c.{taken[0]} is built in; give your parameter another name")
    position = [*ufl.SpatialCoordinate(mesh), 0.0, 0.0]
    coordinates = {name: ufl.variable(ufl.as_ufl(value)) for name, value in zip("xyz", position, strict=False)}
    geometry = {"mesh": mesh, "normal": ufl.FacetNormal(mesh), "permeability": permeability, "dx": dx, "ds": ds}
    return FormParameters({**symbols, **coordinates, **geometry})


def form_of(model: Model, y: Expr, v: Expr, c: FormParameters) -> Form:
    """The model's form, checked. Not collective."""
    with blaming("form", len(ufl.SpatialCoordinate(c.mesh))):
        form = model.form(y, v, c) if has_own_form(model) else Model.form(model, y, v, c)
        check_form("form", form, [v])
    return form


def notes_on_form(
    model: Model, parameter_names: Sequence[str], fields: Collection[str], dimension: int, degree: int
) -> list[str]:
    """Refuses or notes the terms that the elements lose. `fields` are the parameters that vary in space."""
    if not has_own_form(model):
        return []
    try:
        y, v, c = _arguments_without_mesh(model, parameter_names, fields, dimension)
        form = form_of(model, y, v, c)
    except InputError:
        return []  # the scheme calls it on the real mesh, and reports what fails there
    return notes_on_second_derivatives("form", form, y, degree)


def form_signatures(model: Model, parameter_names: Sequence[str]) -> list[str]:
    """One for each dimension. In those that the form is not written for, the kind of its failure stands in.

    Restart files hold their hash, so they must not change.
    """
    signatures = []
    for dimension in (1, 2, 3):
        y, v, c = _arguments_without_mesh(model, parameter_names, parameter_names, dimension)
        try:
            with without_evaluation():
                form = model.form(y, v, c)
            if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
                raise TypeError
            used = [name for name in parameter_names if any(vars(c)[name] is f for f in form.coefficients())]
            signatures.append(f"{form.signature()} {used}")  # a signature does not tell which coefficient is which
        except Exception as error:
            is_misfit = isinstance(error, ValueError | IndexError | TypeError) and not isinstance(error, InputError)
            signatures.append("InputError" if is_misfit else type(error).__name__)
    return signatures


def _arguments_without_mesh(
    model: Model, parameter_names: Sequence[str], fields: Collection[str], dimension: int
) -> tuple[Expr, Expr, FormParameters]:
    cell = _CELLS[dimension - 1]
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    states, scalars, tensors = (
        ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", cell, 1, shape=shape))
        for shape in ((len(model.states),), (), (dimension, dimension))
    )
    numbers = ufl.FunctionSpace(mesh, basix.ufl.element("DG", cell, 0))
    symbols = {name: ufl.Coefficient(scalars if name in fields else numbers) for name in parameter_names}
    c = form_parameters(mesh, symbols, ufl.Coefficient(tensors), _by_name(ufl.dx(mesh)), _by_name(ufl.ds(mesh)))
    return ufl.Coefficient(states), ufl.TestFunction(states), c


def _by_name(measure: Any) -> Measure:
    def part(*names: str | int) -> Any:
        return measure(tuple(zlib.crc32(str(name).encode()) for name in names)) if names else measure

    return part
