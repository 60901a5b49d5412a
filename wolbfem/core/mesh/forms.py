"""Compiling UFL forms, and the two forms behind every model."""

import functools
import logging
import sysconfig
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import basix
import basix.ufl
import cffi
import dolfinx
import ffcx
import ffcx.codegeneration
import ffcx.compiler
import numpy as np
import ufl
from ufl.algorithms.check_arities import ArityMismatch

from wolbfem.support.arrays import Array
from wolbfem.support.cache import cached_library, processor_flags
from wolbfem.support.errors import SolverError
from wolbfem.support.parallel import SELF, shared_failure

# No fused or reordered arithmetic: terms that cancel must give exact zeros, which keep a grid's matrix sparse.
_FLAGS = ("-O3", "-g0", "-fno-math-errno", "-ffp-contract=off")
_FFCX_OPTIONS: dict[str, Any] = {"scalar_type": np.float64}
_VERSIONS = (ffcx.__version__, ufl.__version__, basix.__version__)


def compiled(form: Any, mesh: Any) -> Any:
    """Compile a form for this processor, as `dolfinx.fem.form` does. Collective on the mesh's ranks.

    FFCx's own cache fails if it is read-only or damaged, or if a job was killed while it compiled. So each rank shows
    FFCx a private folder that already holds the compiled module.
    """
    if isinstance(form, ufl.ZeroBaseForm):
        return dolfinx.fem.form(form, dtype=np.float64)
    with ExitStack() as stack:
        with shared_failure(mesh.comm):
            jit_options = stack.enter_context(_ready_module(form))
        return dolfinx.fem.form(form, dtype=np.float64, jit_options=jit_options)


def generated_code(form: Any) -> str:
    """Give the C code that FFCx generates for a form, with its header in place. Not collective."""
    options = ffcx.get_options(_FFCX_OPTIONS)

    def generate(folder: Path) -> Path:
        with _blaming_ffcx():
            files = ffcx.compiler.compile_ufl_objects([form], options=options)
        source = files[1] if isinstance(files[1], str) else files[0][1]  # newer versions also give the suffixes
        header = Path(ffcx.codegeneration.get_include_path(), "ufcx.h").read_text(encoding="utf-8")
        (folder / "form.c").write_text(source.replace("#include <ufcx.h>", header), encoding="utf-8")
        return folder / "form.c"

    with cached_library("form-code", (form.signature(), sorted(options.items()), _VERSIONS), generate) as file:
        return file.read_text(encoding="utf-8")


def vertex_masses(mesh: Any) -> Array:
    """Integrate the hat function of each vertex of each cell over that cell."""
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, discontinuous=True)
    space = dolfinx.fem.functionspace(mesh, element)
    integrals = dolfinx.fem.assemble_vector(compiled(ufl.TestFunction(space) * ufl.dx, mesh)).array
    return np.asarray(integrals[space.dofmap.list])


def stiffness_matrix(space: Any, diffusion: Array, at_vertices: bool) -> Any:
    """Assemble the stiffness matrix for a `diffusion` that has a value for each cell.

    On a grid, quadrature at the vertices gives the 5- or 7-point stencil, which is sparser and more accurate than
    the exact integral's, and keeps the maximum principle.
    """
    mesh = space.mesh
    cellwise = dolfinx.fem.functionspace(mesh, ("DG", 0))
    D = dolfinx.fem.Function(cellwise)
    D.x.array[cellwise.dofmap.list[: len(diffusion), 0]] = diffusion
    dx = ufl.dx
    if at_vertices:
        corners = basix.geometry(mesh.basix_cell())
        weights = np.full(len(corners), 1 / len(corners))
        dx = dx(metadata={"quadrature_rule": "custom", "quadrature_points": corners, "quadrature_weights": weights})
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = D * ufl.inner(ufl.grad(y), ufl.grad(v)) * dx
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Applying str\(\)")  # UFL 2024 doubts it, but so small a rule prints whole
        matrix = dolfinx.fem.assemble_matrix(compiled(form, mesh))
    matrix.scatter_reverse()
    return matrix


@contextmanager
def _ready_module(form: Any) -> Iterator[dict[str, Any]]:
    """Give the options with which FFCx finds the form compiled."""
    if form.empty():
        raise SolverError("a form is empty: UFL drops an integral of 0, but keeps one of a Constant that is 0")
    versions = (*_VERSIONS, sysconfig.get_config_vars("SOABI", "CFLAGS"))
    ffcx_options = sorted(ffcx.get_options(_FFCX_OPTIONS).items())
    for target in processor_flags():
        flags = [*_FLAGS, *target]
        identity = (form.signature(), flags, ffcx_options, versions)
        with ExitStack() as stack:
            build = functools.partial(_compile, form, flags)
            try:
                module = stack.enter_context(cached_library(f"forms-{dolfinx.__version__}", identity, build))
            except cffi.VerificationError as error:
                failure = f"with the flags {' '.join(flags)}: {error}"
                continue
            _mark_as_ready(module)
            yield _jit_options(module.parent, flags)
            return
    raise SolverError(f"a form did not compile; are gcc and Python's headers installed? It failed {failure}")


def _compile(form: Any, flags: list[str], folder: Path) -> Path:
    options = _jit_options(folder, flags)
    with _blaming_ffcx():
        _, module, _ = dolfinx.jit.ffcx_jit(SELF, form, form_compiler_options=_FFCX_OPTIONS, jit_options=options)
    return Path(module.__file__)


@contextmanager
def _blaming_ffcx() -> Iterator[None]:
    """Turn FFCx's refusal of a form into an error of ours, and leave those of the C compiler and the disk alone."""
    handlers = list(logging.root.handlers)
    try:
        yield
    except (cffi.VerificationError, OSError):
        raise
    except (Exception, ArityMismatch) as error:  # in some versions of UFL the latter is no Exception
        raise SolverError(f"FFCx cannot compile a form: {error}") from error
    finally:
        logging.root.handlers = handlers  # FFCx replaces them, and puts them back only on success


def _mark_as_ready(module: Path) -> None:
    """Make the source file and the marker that FFCx looks for beside a module. It reads neither."""
    name = module.name.partition(".")[0]
    module.with_name(f"{name}.c").touch()
    module.with_name(f"{name}.c.cached").touch()


def _jit_options(folder: Path, flags: list[str]) -> dict[str, Any]:
    return {"cache_dir": folder, "cffi_extra_compile_args": flags}
