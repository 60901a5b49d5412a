"""The model's pointwise flow, printed as C and bound to the nodes and runs of one rank."""

import ctypes
import functools
from collections.abc import Mapping, Sequence
from ctypes import c_long, c_void_p
from typing import Any

import numpy as np

from wolbfem.core.pde.equation import STEP_SYMBOLS
from wolbfem.core.pde.program import OPERATIONS, Program
from wolbfem.core.pde.split.compiler import address, load_kernel, source_of, vector_header
from wolbfem.core.pde.system import DENSITY, System
from wolbfem.support.arrays import CACHE_LINE, Array

_WHOLE_VECTOR = {"Sum": "{} + {}", "Product": "{} * {}", "Reciprocal": "1 / {}"}  # the rest go lane by lane
_KEPT_SOURCES = 64  # a model has about ten kernels, so this serves a session with several


class _Arguments(ctypes.Structure):
    _fields_ = (("count", c_long), ("parameter", c_void_p))


class Substeps(ctypes.Structure):
    """The division of a pointwise step, as fractions of it."""

    _fields_ = (("count", c_long), ("fractions", c_void_p))

    def __init__(self, fractions: Array) -> None:
        super().__init__(len(fractions), fractions.ctypes.data)
        self._fractions = fractions  # keeps the pointer alive


class Reaction:
    """One of the system's steps: `reaction step`, `release step` or `step`.

    A parameter in `values` has a value for each lane, or the shape (nodes, lanes). `inputs` are the symbols that the
    adjoint can differentiate by: the density, if the step releases, and those of `by` that the step depends on.
    """

    def __init__(
        self, system: System, name: str, values: Mapping[str, Array], state: Array, by: Sequence[str] = ()
    ) -> None:
        symbols = system.program(name).symbols
        self._density = (DENSITY,) if name != "reaction step" else ()
        self.inputs = (*self._density, *(symbol for symbol in by if symbol in symbols))
        names = (*self._density, *(symbol for symbol in symbols if symbol not in (*system.states, DENSITY)))

        line = CACHE_LINE // state.itemsize
        self._step_values = np.zeros((len(STEP_SYMBOLS), line), state.dtype)
        arrays = dict(zip(STEP_SYMBOLS, self._step_values, strict=True)) | {DENSITY: state[0]}
        for symbol in set(names) - arrays.keys():
            shape = state.shape[1:] if values[symbol].ndim > 1 else line
            arrays[symbol] = np.array(np.broadcast_to(values[symbol], shape), state.dtype, order="C")
        self._pointers = np.array([address(arrays[symbol]) or 0 for symbol in names], dtype=np.uintp)
        self._arrays = arrays  # keeps the pointers alive
        self._arguments = ctypes.pointer(_Arguments(state[0].size, self._pointers.ctypes.data))
        field_bits = sum(1 << number for number, symbol in enumerate(names) if arrays[symbol].ndim > 1)
        header = vector_header(state.dtype) + f"#define FIELDS {field_bits}ULL\n"
        self._kernel = functools.partial(_kernel, system, name, names, header)
        self._first_order = self._kernel(self.inputs, order=1)
        self._by_input = (c_void_p * max(len(self.inputs), 1))()

    def bind(self, step_values: Array, density: Array | None) -> "Reaction":
        """Set the `STEP_SYMBOLS`, which come as a column, and the density, for the next call."""
        self._step_values[:] = step_values
        if self._density:
            self._pointers[0] = address(density) or 0
        return self

    def advance(self, substeps: Substeps, y: Array, after: Array) -> None:
        self._first_order.advance(self._arguments, substeps, address(y), address(after))

    def linearize(self, substeps: Substeps, y: Array, after: Array) -> None:
        """For one state and no other input: advance, and replace `y` by the derivative of `after`."""
        self._first_order.linearize(self._arguments, substeps, address(y), address(after))

    def adjoint(self, substeps: Substeps, y: Array, q: Array, by_inputs: Sequence[Array | None]) -> None:
        for number, derivative in enumerate(by_inputs):
            self._by_input[number] = address(derivative)
        self._first_order.adjoint(self._arguments, substeps, address(y), address(q), self._by_input)

    def tangent(self, substeps: Substeps, pair: Array, change: Array | None, after: Array) -> None:
        self._second_order.tangent(self._arguments, substeps, address(pair), address(change), address(after))

    def second_adjoint(
        self, substeps: Substeps, pair: Array, change: Array | None, q: Array, by_density: Array | None
    ) -> None:
        arrays = map(address, (pair, change, q, by_density))
        self._second_order.second_adjoint(self._arguments, substeps, *arrays)

    @functools.cached_property
    def _second_order(self) -> Any:
        return self._kernel(self._density, order=2)


@functools.lru_cache(maxsize=_KEPT_SOURCES)
def _source(system: System, name: str, parameters: tuple[str, ...], inputs: tuple[str, ...], order: int) -> str:
    by, is_instant = (*system.states, *inputs), name == "release step"
    programs = {"flow": system.program(name), "jacobian": system.program(name, by)}
    if order == 2:
        programs["jacobian_change"] = system.program(name, by, change=True)
    places = {symbol: f"y[{i}]" for i, symbol in enumerate(system.states)}
    places |= {symbol: f"c[{i}]" for i, symbol in enumerate(parameters)}
    places |= {f"change {i}": f"d[{i}]" for i in range(len(by))}
    macros = {"N": system.size, "V": len(by), "PARAMETERS": len(parameters), "ORDER": order}
    macros |= {"STIFF": system.model.stiff and not is_instant, "INSTANT": is_instant}
    definitions = "".join(f"#define {macro} {int(value)}\n" for macro, value in macros.items())
    functions = "\n".join(_c_function(function, program, places) for function, program in programs.items())
    return definitions + source_of("reaction.c").replace("/* MODEL */", functions)


def _kernel(
    system: System, name: str, parameters: tuple[str, ...], header: str, inputs: tuple[str, ...], order: int
) -> Any:
    kernel = load_kernel(header + _source(system, name, parameters, inputs, order))
    arrays = {"advance": 2, "linearize": 2, "adjoint": 3} if order == 1 else {"tangent": 3, "second_adjoint": 4}
    for function, count in arrays.items():
        getattr(kernel, function).argtypes = [c_void_p, ctypes.POINTER(Substeps), *[c_void_p] * count]
    return kernel


def _c_function(name: str, program: Program, places: Mapping[str, str]) -> str:
    body = []
    for number, line in enumerate(program.lines):
        if isinstance(line, str):
            body.append(f"vector t{number} = {places[line]};")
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
