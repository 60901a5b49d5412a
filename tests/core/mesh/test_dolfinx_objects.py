from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from helpers import script_result
from mesh_helpers import opened, source_of

from wolbfem import InputError
from wolbfem.core.mesh.functions import as_field, is_function

CELLS = dolfinx.mesh.CellType


def function_on(mesh, element, formula):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def curved_triangles():
    """The unit square, with its top bulging by a parabola of area 1/6."""
    corners, middles = [[0, 0], [1, 0], [0, 1], [1, 1]], [[0.5, 0.5], [0, 0.5], [0.5, 0], [0.5, 1.25], [1, 0.5]]
    cells = np.array([[5, 6, 7, 0, 1, 2], [6, 7, 8, 3, 4, 0]])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells, x=np.array(middles + corners), e=ufl.Mesh(element))


def test_curved_meshes_and_submeshes_are_wrapped():
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    cube.topology.create_connectivity(2, 3)
    skin = dolfinx.mesh.create_submesh(cube, 2, dolfinx.mesh.exterior_facet_indices(cube.topology))[0]
    for mesh, measure in ((curved_triangles(), 7 / 6), (skin, 6)):
        domain, notes = opened(mesh=mesh)
        assert (domain.mesh is mesh, domain.measure, notes) == (True, pytest.approx(measure), "")


def test_unsuitable_objects_are_refused():
    mesh, other = (dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2) for _ in range(2))
    tags = dolfinx.mesh.meshtags(other, 2, np.arange(2, dtype=np.int32), 1)
    with pytest.raises(InputError, match=r"domain\.mesh.*float64"):
        source_of(mesh=dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, dtype=np.float32))
    with pytest.raises(InputError, match=r"domain\.cell_tags.*another mesh"):
        source_of(mesh=mesh, cell_tags=tags)
    with pytest.raises(InputError, match=r"domain\.facet_tags.*dimension 2"):
        source_of(mesh=other, facet_tags=tags)
    with pytest.raises(InputError, match="scalar"):
        as_field(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,)))))
    with pytest.raises(InputError, match=r"does not cover the point \(5, 5"):
        as_field(function_on(mesh, ("Lagrange", 1), lambda x: x[0]))(np.array([[5.0], [5.0], [0.0]]))


@pytest.mark.parametrize(
    "cell", [CELLS.interval, CELLS.triangle, CELLS.quadrilateral, CELLS.tetrahedron, CELLS.hexahedron]
)
@pytest.mark.parametrize("degree", [1, 3])
def test_a_function_gives_its_polynomial_anywhere(cell, degree):
    dimension = dolfinx.cpp.mesh.cell_dim(cell)
    if dimension == 1:
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 3)
    else:
        make = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
        mesh = make(MPI.COMM_WORLD, *[3] * dimension, cell)

    def polynomial(x):
        return (x[0] + 2 * x[1] + 3 * x[2]) ** degree

    function = function_on(mesh, ("Lagrange", degree), polynomial)
    field, x = as_field(function), np.random.default_rng(1).random((3, 50)) * (np.arange(3) < dimension)[:, None]
    assert is_function(function) and not is_function(field) and field.is_smooth
    assert field(x) == pytest.approx(polynomial(x))
    at_dofs = field(function.function_space.tabulate_dof_coordinates().T)
    assert at_dofs.tolist() == function.x.array.clip(min=0).tolist()  # what rounding made negative becomes 0
    assert -1e-15 < field(np.array([[-0.01], [0], [0]]))[0] < 0.05


def test_functions_on_curved_cells_and_with_jumps():
    field = as_field(function_on(curved_triangles(), ("Lagrange", 2), lambda x: x[1]))
    assert field(np.array([[0.5, 0.2], [1.2, 0.1], [0, 0]])) == pytest.approx([1.2, 0.1])
    steps = as_field(function_on(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 2), ("DG", 0), lambda x: 4 * x[0]))
    assert steps(np.array([[0, 0.4, 0.5, 0.6], [0] * 4, [0] * 4])).tolist() == [1, 1, 2, 3]
    assert not steps.is_smooth


@pytest.mark.mpi
def test_a_ghosted_mesh_is_the_same_on_all_ranks_and_on_one():
    answer = script_result(
        """
from mesh_helpers import *
from wolbfem.core.mesh.functions import as_field
from wolbfem.support.parallel import SELF

def objects(comm):
    ghosts = dolfinx.mesh.GhostMode.shared_facet
    mesh = dolfinx.mesh.create_unit_cube(comm, 4, 3, 2, dolfinx.mesh.CellType.hexahedron, ghost_mode=ghosts)
    cells = dolfinx.mesh.locate_entities(mesh, 3, lambda x: x[0] < 0.26)
    facets = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[1] > 0.99)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: x[0] ** 2 + x[1])
    cell_tags, facet_tags = dolfinx.mesh.meshtags(mesh, 3, cells, 4), dolfinx.mesh.meshtags(mesh, 2, facets, 2)
    return {"mesh": mesh, "cell_tags": cell_tags, "facet_tags": facet_tags}, as_field(function)

keys, field = objects(WORLD)
source = source_of(**keys)
shared = domain_of(source)[0]
places, function = shared.gather(shared.x), shared.function(shared.x[0], "x")
lonely, lonely_field = objects(SELF)
try:
    source_of(**lonely)
except wolbfem.InputError as error:
    refusal = str(error)
answer = {"regions": [region_measures(shared)], "walls": [boundary_centres(shared)], "refusal": refusal}
if WORLD.rank == 0:  # so any collective call from here on would hang
    again = source_of(comm=SELF, **keys)
    alone = again.domain(SELF, 1.0, 1.0, Notes())
    answer["regions"].append(region_measures(alone))
    answer["walls"].append(boundary_centres(alone))
    answer["checks"] = [
        shared.mesh is keys["mesh"],
        np.array_equal(alone.gather(alone.x), places),
        np.allclose(field(alone.x), alone.x[0] ** 2 + alone.x[1]),
        np.allclose(function.x.array, shared.space.tabulate_dof_coordinates()[:, 0]),
        field.digest == lonely_field.digest,
    ]
""",
        ranks=2,
    )
    assert answer["regions"] == [{"4": pytest.approx(0.25)}] * 2
    assert answer["walls"] == [{"2": pytest.approx([0.5, 1, 0.5])}] * 2
    assert answer["checks"] == [True] * 5
    assert "communicator" in answer["refusal"]
