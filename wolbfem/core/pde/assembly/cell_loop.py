"""Assembling an integral over all cells many times, with FFCx's kernel in a loop of our own.

For each assembly DOLFINx copies the coefficients of all cells, and PETSc searches for each entry of a matrix. On linear
elements that takes several times as long as the kernel. This loop reads the functions where they are, knows the
place of each entry, and takes several cells at once.
"""

import re
from ctypes import c_long, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from wolbfem.core.mesh.domain import geometry_dofmap
from wolbfem.core.mesh.forms import generated_code
from wolbfem.core.pde.pde import Form
from wolbfem.core.pde.split.compiler import address, load_kernel
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import shared_failure
from wolbfem.support.petsc import PETSc

_LANES = 16  # their dofs fill the widest vector
_MOST_UNROLLED = 2000  # additions to a cell's tensor: a longer kernel would take many seconds to compile
# Nothing is fused, so terms that cancel give exact zeros, which keep a grid's factors sparse. The other options let the
# compiler drop products with the zeros in the elements' tables.
_OPTIONS = """#pragma GCC optimize("fp-contract=off", "finite-math-only", "no-signed-zeros", "no-trapping-math")
#pragma STDC FP_CONTRACT OFF
"""
_LOOP = re.compile(r"for \(int \w+ = 0; \w+ < (\d+);")


def suits_cell_loop(integral: Any, form: Form) -> bool:
    """Tell whether one of a form's integrals is over all cells, with functions that can be read as they are."""
    are_plain = all(
        each.x.array.dtype == np.float64 and not each.function_space.element.needs_dof_transformations
        for each in form.coefficients()
    )
    return integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere" and are_plain


def cell_dofs(space: Any) -> Indices:
    """Give the entries of a function's array that belong to each of this rank's own cells."""
    topology, block = space.mesh.topology, space.dofmap.bs
    dofs = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    if block == 1:
        return np.asarray(dofs)
    return np.asarray(block * dofs[..., None] + np.arange(block, dtype=np.int32)).reshape(-1, block * dofs.shape[1])


class CellLoop:
    """A form whose integrals suit the loop, and the `places` of each cell's tensor. Making it is collective."""

    def __init__(self, form: Form, mesh: Any, places: Indices) -> None:
        self._constants, self._places, corners = form.constants(), places, geometry_dofmap(mesh)
        with shared_failure(mesh.comm):
            code = generated_code(form)
            positions = re.search(r"original_coefficient_position\w*\[\d+\] = \{(.*?)\}", code)
            used = [form.coefficients()[int(i)] for i in positions[1].split(",")] if positions else []
            fields = [(mesh.geometry.x, 3 * corners), *((f.x.array, cell_dofs(f.function_space)) for f in used)]
            source = _source(code, [dofs.shape[1] for _, dofs in fields], places.shape[1], len(form.arguments()))
            self._assemble = load_kernel(source).assemble
        self._assemble.argtypes = [c_long, c_void_p, c_void_p, c_void_p, c_void_p]
        self._fields = [(values, _in_lanes(dofs[: len(places)])) for values, dofs in fields]  # the table points at them
        self._table = np.array([[array.ctypes.data for array in pair] for pair in self._fields], np.uintp)

    def add_to(self, sums: Array) -> None:
        """Assemble the form at the present values of its functions and constants."""
        constants = np.concatenate([[], *(constant.value.ravel() for constant in self._constants)])
        places = self._places
        self._assemble(len(places), address(self._table), address(constants), places.ctypes.data, address(sums))


def _in_lanes(dofs: Indices) -> Indices:
    """Put the dofs of each few cells side by side. Lanes that have no cell read the first dof."""
    filled = np.pad(dofs, ((0, -len(dofs) % _LANES), (0, 0)))
    return np.ascontiguousarray(filled.reshape(-1, _LANES, dofs.shape[1]).swapaxes(1, 2))


def _source(code: str, widths: list[int], size: int, rank: int) -> str:
    """Join FFCx's code for a form to the loop, and unroll the loops of a small kernel.

    `widths` counts a cell's corners, and then its dofs of each coefficient. `size` and `rank` are its tensor's.
    """
    longest_loop = max(map(int, _LOOP.findall(code)), default=1)
    if code.count(" A[") * longest_loop ** (rank + 1) <= _MOST_UNROLLED:
        code = _LOOP.sub(r'_Pragma("GCC unroll 64") \g<0>', code)
    ((name, parameters),) = re.findall(r"void (tabulate_tensor_integral\w+)\((.*?)\)", code, re.DOTALL)
    code = code.replace(f"void {name}(", f"static inline void {name}(")
    unused = ", 0" * (parameters.count(",") - 3)  # they are for facets
    pack = " ".join(f"GATHER({i}, {widths[i]}, {sum(widths[1:i])})" for i in range(1, len(widths)))
    macros = {"LANES": _LANES, "CORNERS": widths[0], "SIZE": size, "PACKED": sum(widths[1:]), "PACK": pack}
    macros["KERNEL(...)"] = f"{name}(__VA_ARGS__{unused})"
    definitions = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
    return _OPTIONS + code + definitions + Path(__file__).with_suffix(".c").read_text(encoding="utf-8")


class CellMatrix:
    """A PETSc matrix with the pattern of `like`, and the places among its `entries` of each cell's tensor. Collective.

    The entries include those in other ranks' rows, which PETSc's coordinate format sends to their owners.
    """

    def __init__(self, space: Any, like: Any) -> None:
        dofs, (to_global, _) = cell_dofs(space), like.getLGMap()
        width = dofs.shape[1]
        rows = (np.ones(dofs.size, bool), dofs.ravel(), width * np.arange(len(dofs) + 1))
        incidence = scipy.sparse.csr_array(rows, shape=(len(dofs), to_global.getSize()))
        pattern = (incidence.T @ incidence).tocsr().sorted_indices()
        pattern.data = np.arange(pattern.nnz, dtype=np.int32)
        self.places = np.empty((len(dofs), width * width), np.int32)
        for i, j in np.ndindex(width, width) if len(dofs) else ():
            self.places[:, i * width + j] = pattern[dofs[:, i], dofs[:, j]]
        self.entries = np.zeros(pattern.nnz)

        self.matrix = PETSc.Mat().create(like.getComm())
        self.matrix.setSizes(like.getSizes(), like.getBlockSize())
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(*(to_global.getIndices()[local] for local in pattern.tocoo().coords))
        self.matrix.setLGMap(to_global, to_global)
        self.matrix.setValuesCOO(self.entries)

    def add(self, loops: list[CellLoop]) -> None:
        """Add the forms of these loops to the matrix."""
        self.entries[:] = 0
        for loop in loops:
            loop.add_to(self.entries)
        self.matrix.setValuesCOO(self.entries, PETSc.InsertMode.ADD)
