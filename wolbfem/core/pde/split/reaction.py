"""A system's pointwise flow, printed as C and bound to the nodes and runs of one rank."""

import ctypes
import functools
import hashlib
from collections.abc import Mapping, Sequence
from ctypes import c_long, c_void_p
from typing import Any

import numpy as np

from wolbfem.core.pde.program import OPERATIONS, Program
from wolbfem.core.pde.split.compiler import address, load_kernel, source_of, vector_header
from wolbfem.core.pde.stepper import Inputs
from wolbfem.core.pde.symbols import IMPULSE, STEP_SYMBOLS
from wolbfem.core.pde.system import System
from wolbfem.support.arrays import CACHE_LINE, Array
from wolbfem.support.parallel import Comm, shared_failure

_WHOLE_VECTOR = {"Sum": "{} + {}", "Product": "{} * {}", "Reciprocal": "1 / {}"}  # the rest go lane by lane
_MOST_PARAMETERS = 64  # the bits of the macro FIELDS
_KEPT_SOURCES = 64  # a model has about ten kernels, so this serves a program with several


class _Arguments(ctypes.Structure):
    _fields_ = (("count", c_long), ("parameter", c_void_p))


class Substeps(ctypes.Structure):
    """The division of a pointwise step, as fractions of it."""

    _fields_ = (("count", c_long), ("fractions", c_void_p))

    def __init__(self, fractions: Array) -> None:
        super().__init__(len(fractions), fractions.ctypes.data)
        self._fractions = fractions  # keeps the pointer alive


class Reaction:
    """One of the system's steps: `rates step`, `impulse step` or `step`. Making it is collective.

    A parameter in `values` has a value for each lane, or the shape (nodes, lanes). `inputs` are the symbols that come
    from the plan: the density, if the step has an impulse, and the controls that it holds. The adjoint differentiates
    by `variables`, which are those and then the symbols of `by` that the step holds.
    """

    def __init__(
        self, comm: Comm, system: System, name: str, values: Mapping[str, Array], state: Array, by: Sequence[str] = ()
    ) -> None:
        self._comm = comm
        self.symbols = symbols = system.program(name).symbols
        self.inputs = (*([IMPULSE] if name != "rates step" else []), *(s for s in system.controls if s in symbols))
        self.variables = (*self.inputs, *(symbol for symbol in by if symbol in symbols))
        moving = (*system.states, *STEP_SYMBOLS, *self.inputs)
        steady = _steady_calls(system.program(name), frozenset(moving))
        constants = tuple(symbol for symbol in symbols if symbol not in (*system.states, *self.inputs))
        names = (*self.inputs, *constants, *list(steady)[: max(_MOST_PARAMETERS - len(symbols) - 1, 0)])
        if steady:
            with np.errstate(all="ignore"):  # a value may lie in a branch that is not taken
                known = system.program(name).known_lines({s: values[s] for s in symbols if s not in moving})
            values = {**values, **{formula: np.atleast_1d(known[number]) for formula, number in steady.items()}}

        line = CACHE_LINE // state.itemsize
        self._step_values = np.zeros((len(STEP_SYMBOLS), line), state.dtype)
        self._bound_values: Array | None = None
        arrays = dict(zip(STEP_SYMBOLS, self._step_values, strict=True)) | dict.fromkeys(self.inputs, state[0])
        for symbol in set(names) - arrays.keys():
            shape = state.shape[1:] if values[symbol].ndim > 1 else line
            arrays[symbol] = np.array(np.broadcast_to(values[symbol], shape), state.dtype, order="C")
        self._pointers = np.array([address(arrays[symbol]) or 0 for symbol in names], dtype=np.uintp)
        self._arrays = arrays  # keeps the pointers alive
        self._arguments = ctypes.pointer(_Arguments(state[0].size, self._pointers.ctypes.data))
        field_bits = sum(1 << number for number, symbol in enumerate(names) if arrays[symbol].ndim > 1)
        header = vector_header(state.dtype) + f"#define FIELDS {field_bits}ULL\n"
        self._kernel = functools.partial(_kernel, system, name, names, header)
        self._first_order = self._compiled(self.variables, order=1)
        self._by_variable, self._changes = ((c_void_p * max(len(self.variables), 1))() for _ in range(2))

    def bind(self, step_values: Array, inputs: Inputs) -> "Reaction":
        """Set the `STEP_SYMBOLS`, which come as a column, and point at the inputs, which the caller must keep."""
        if step_values is not self._bound_values:
            self._step_values[:] = self._bound_values = step_values
        for number, name in enumerate(self.inputs):
            self._pointers[number] = address(inputs[name]) or 0
        return self

    def advance(self, substeps: Substeps, y: Array, after: Array) -> None:
        self._first_order.advance(self._arguments, substeps, address(y), address(after))

    def linearize(self, substeps: Substeps, y: Array, after: Array, by_density: Array | None) -> None:
        """Advance one state, and replace `y` by the derivative of `after`. The only input may be an instant impulse."""
        self._first_order.linearize(self._arguments, substeps, address(y), address(after), address(by_density))

    def adjoint(self, substeps: Substeps, y: Array, q: Array, by_variables: Inputs) -> None:
        derivatives = _point_at(self._by_variable, by_variables, self.variables)
        self._first_order.adjoint(self._arguments, substeps, address(y), address(q), derivatives)

    def tangent(self, substeps: Substeps, pair: Array, changes: Inputs, after: Array) -> None:
        direction = _point_at(self._changes, changes, self.inputs)
        self._second_order.tangent(self._arguments, substeps, address(pair), direction, address(after))

    def second_adjoint(self, substeps: Substeps, pair: Array, changes: Inputs, q: Array, by_inputs: Inputs) -> None:
        direction = _point_at(self._changes, changes, self.inputs)
        derivatives = _point_at(self._by_variable, by_inputs, self.inputs)
        self._second_order.second_adjoint(self._arguments, substeps, address(pair), direction, address(q), derivatives)

    @functools.cached_property
    def _second_order(self) -> Any:
        return self._compiled(self.inputs, order=2)

    def _compiled(self, variables: tuple[str, ...], order: int) -> Any:
        with shared_failure(self._comm):  # the compiler may fail on some ranks only
            kernel = self._kernel(variables, order)
        return kernel


@functools.lru_cache(maxsize=_KEPT_SOURCES)
def _steady_calls(program: Program, moving: frozenset[str]) -> dict[str, int]:
    """Give the outermost operations that go lane by lane and hold nothing `moving`, such as sin(πx).

    Each is computed once, and reaches the kernel as a parameter that is named by its formula. The values are its lines.
    """
    is_steady: list[bool] = []
    for line in program.lines:
        is_steady.append(all(is_steady[i] for i in line[1]) if isinstance(line, tuple) else line not in moving)
    calls, reached, formulas = {}, set(program.results), _formulas(program)
    for number, line in reversed(list(enumerate(program.lines))):
        if number in reached and isinstance(line, tuple):
            if is_steady[number] and line[0] not in _WHOLE_VECTOR:
                calls[formulas[number]] = number
            else:
                reached.update(line[1])
    return calls


def _formulas(program: Program) -> list[str]:
    """Give each line a digest, which is the same for the same expression in any program."""
    formulas: list[str] = []
    for line in program.lines:
        text = repr((line[0], [formulas[i] for i in line[1]]) if isinstance(line, tuple) else line)
        formulas.append(hashlib.sha256(text.encode()).hexdigest())
    return formulas


def _point_at(pointers: Any, arrays: Inputs, names: Sequence[str]) -> Any:
    for number, name in enumerate(names):
        pointers[number] = address(arrays[name])
    return pointers


@functools.lru_cache(maxsize=_KEPT_SOURCES)
def _source(system: System, name: str, parameters: tuple[str, ...], inputs: tuple[str, ...], order: int) -> str:
    by, is_instant = (*system.states, *inputs), name == "impulse step"
    programs = {"flow": system.program(name), "jacobian": system.program(name, by)}
    if order == 2:
        programs["jacobian_change"] = system.program(name, by, change=True)
    places = {symbol: f"y[{i}]" for i, symbol in enumerate(system.states)}
    places |= {symbol: f"c[{i}]" for i, symbol in enumerate(parameters)}
    places |= {f"change {i}": f"d[{i}]" for i in range(len(by))}
    macros = {"N": system.size, "V": len(by), "PARAMETERS": len(parameters), "ORDER": order}
    macros |= {"STIFF": system.stiff and not is_instant, "INSTANT": is_instant}
    definitions = "".join(f"#define {macro} {int(value)}\n" for macro, value in macros.items())
    functions = "\n".join(_c_function(function, program, places) for function, program in programs.items())
    return definitions + source_of("reaction.c").replace("/* MODEL */", functions)


def _kernel(
    system: System, name: str, parameters: tuple[str, ...], header: str, inputs: tuple[str, ...], order: int
) -> Any:
    kernel = load_kernel(header + _source(system, name, parameters, inputs, order))
    arrays = {"advance": 2, "linearize": 3, "adjoint": 3} if order == 1 else {"tangent": 3, "second_adjoint": 4}
    for function, count in arrays.items():
        getattr(kernel, function).argtypes = [c_void_p, ctypes.POINTER(Substeps), *[c_void_p] * count]
    return kernel


def _c_function(name: str, program: Program, places: Mapping[str, str]) -> str:
    body = []
    for number, (line, formula) in enumerate(zip(program.lines, _formulas(program), strict=True)):
        if isinstance(line, str) or formula in places:
            body.append(f"vector t{number} = {places[line if isinstance(line, str) else formula]};")
        elif not isinstance(line, tuple):
            body.append(f"vector t{number} = ALL({line!r});")
        elif line[0] in _WHOLE_VECTOR:
            body.append(f"vector t{number} = {_WHOLE_VECTOR[line[0]].format(*(f't{i}' for i in line[1]))};")
        else:
            expression = OPERATIONS[line[0]][1].format(*(f"t{i}[l]" for i in line[1]))
            body.append(f"vector t{number}; LANEWISE(t{number}, {expression});")
    body += [f"out[{i}] = t{number};" for i, number in enumerate(program.results)]
    signature = f"INLINE void {name}(const vector *y, const vector *d, const vector *c, vector *out)"
    return signature + " {\n    " + "\n    ".join(body) + "\n}\n"
