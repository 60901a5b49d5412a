import ast
import graphlib
import re
import sys

from helpers import ROOT

LAYERS = [
    "support",
    "core.mesh",
    "core.pde",
    "core.control",
    "core.inference",
    "scenario",
    "wolbachia",
    "towns",
    "results",
    "problem",
    "planning",
    "fitting",
    "commands",
    "cli",
    "__main__",
]
APPLICATION_WORDS = (
    r"mosquito|wolbach|infect|dengue|capacit|season|surviv|\breleas|\bwild|\btown|\btraps?\b|neighbourhood"
)
CORE_LIBRARIES = {
    *("numpy", "scipy", "mpi4py", "petsc4py", "checkpoint_schedules"),
    *("ufl", "basix", "ffcx", "cffi", "dolfinx", "gmsh", "h5py", "pyvista", "vtkmodules"),
}


def modules():
    found = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("wolbfem/**/*.py")}
    return {name: path for name, path in found.items() if not name.endswith("__init__")}


def imported_by(path):
    named = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            named |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            named |= {alias.name for alias in node.names}
    return named


def test_imports_run_one_way():
    def height(module):
        return next(number for number, layer in enumerate(LAYERS) if f"{module}.".startswith(f"wolbfem.{layer}."))

    known = modules()
    graph = {name: imported_by(path) & known.keys() for name, path in known.items()}
    assert [(name, used) for name in graph for used in graph[name] if height(used) > height(name)] == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_core_names_nothing_of_mosquitoes_or_towns():
    sources = [path for path in (ROOT / "wolbfem/core").rglob("*") if path.suffix in (".py", ".c", ".h")]
    texts = {path.name: path.read_text("utf-8").replace("_", " ") for path in sources}
    assert [(name, word) for name in texts for word in re.findall(APPLICATION_WORDS, texts[name], re.IGNORECASE)] == []


def test_the_core_imports_only_libraries_for_numbers_and_meshes():
    used = {name.partition(".")[0] for path in ROOT.glob("wolbfem/core/**/*.py") for name in imported_by(path)}
    assert used - {"wolbfem", *sys.stdlib_module_names} <= CORE_LIBRARIES
