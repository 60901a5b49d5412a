"""Telling one model from another, for the saved states and the fits that were made with it."""

import hashlib
from collections.abc import Mapping

import basix.ufl
import numpy as np
import ufl

from wolbfem.core.pde.program import Program
from wolbfem.core.pde.system import System
from wolbfem.core.pde.weak_form import form_signatures
from wolbfem.wolbachia.model import Model, Parameters, has_own_form, own_parameters

_LENGTH = 16  # hexadecimal digits: ample to tell an edited model from its original
_COMMUTATIVE = ("Sum", "Product")  # UFL orders their operands by when their symbols were made
_LEGACY_SYMBOLS = (
    *("capacity", "death_rate", "death_ratio", "fecundity_cost", "incompatibility", "fecundity"),
    *("capacity_curvature", "x", "y", "z", "transmission", "diffusion", "capacity_rate", "t"),
)


def fingerprints(model: Model) -> dict[str, str]:
    """Describe all of a model that can change a result, with a short text for each part, by the part's name.

    The parts are its equations, and each attribute that `Model` declares. An attribute at its default is left out, so
    that a release which adds one still knows older models.
    """
    system = System(model, seasonal=True)  # without a season, the terms in `capacity_rate` would vanish
    methods = ("reaction", "release", "initial", "cost", "infected")
    parts = {name: _digest(_result_digests(system.program(name))) for name in methods}
    parts["outputs"] = _digest((system.output_names, _result_digests(system.program("outputs"))))
    if has_own_form(model):
        parts["form"] = _digest(form_signatures(model, sorted(system.parameter_names)))
    for name, default in vars(Model).items():
        if not (name.startswith("_") or callable(default)):
            value = own_parameters(model) if name == "parameters" else getattr(model, name)
            if _plain(value) != _plain(default):
                parts[name] = _plain(value)
    return parts


def legacy_fingerprint(model: Model, linear_cost: bool = False, seasonal: bool = False) -> str:
    """Compute the digest by which the files of the first releases know a model. It serves only to open those.

    It covers the reaction, the release, the cost, the initial state and the form, and depends on the order in which
    the symbols are made. So it makes its own, and nothing here may change.
    """
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    space = ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", "interval", 1))
    parameter_names = (*_LEGACY_SYMBOLS, *own_parameters(model))
    variables = [ufl.Coefficient(space) for _ in range(len(model.states) + 2)]
    parameters = {name: ufl.Coefficient(space) for name in parameter_names}
    season, share = ufl.Coefficient(space), ufl.Coefficient(space)
    names = {symbol: name for name, symbol in parameters.items()} | {season: "season factor", share: "share"}
    names |= {symbol: f"v{number}" for number, symbol in enumerate(variables)}

    *y, density, length = variables
    changes = {"capacity": parameters["capacity"] * season} if seasonal else {"capacity_rate": ufl.as_ufl(0.0)}
    c = Parameters(parameters | changes)
    step = [length * f + density * g for f, g in zip(model.reaction(y, c), model.release(y, c), strict=True)]
    infected = {"infected": model.infected(y, c), **model.outputs(y, c)}["infected"]
    cost = 1 - infected if linear_cost else model.cost(y, c)
    text = repr([Program(part, names).lines for part in (step, [cost], model.initial(share, c))])
    if has_own_form(model):
        text += repr(form_signatures(model, parameter_names))
    return hashlib.sha256(text.encode()).hexdigest()[:_LENGTH]


def _result_digests(program: Program) -> list[str]:
    """Digest each of a program's expressions from its leaves up, so that the order of its lines does not count."""
    digests: list[str] = []
    for line in program.lines:
        if isinstance(line, tuple):
            operation, operands = line[0], [digests[number] for number in line[1]]
            digests.append(_digest((operation, sorted(operands) if operation in _COMMUTATIVE else operands)))
        else:
            digests.append(_digest(line))
    return [digests[number] for number in program.results]


def _plain(value: object) -> str:
    """Write an attribute's value alike whether it is a list, a tuple or an array, of whole numbers or of floats."""
    if isinstance(value, Mapping):
        return repr(dict(sorted(value.items())))
    array = np.asarray(value)
    return repr((array.astype(float) if array.dtype.kind in "iu" else array).tolist())


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:_LENGTH]
