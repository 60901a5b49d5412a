import functools
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg
import ufl

from wolbfem.core.mesh.barriers import Barrier, crosses_mesh, permeability, pieces, quadrature_factors, with_barriers
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.gmsh.shapes import mesh_shape

SIZES = {"interval": [2], "rectangle": [2, 2], "disk": [1], "box": [2, 2, 1], "ball": [1]}


@functools.cache
def meshed(shape, mesh_size):
    domain = Domain.distribute(MPI.COMM_SELF, mesh_shape(shape, SIZES[shape], mesh_size))
    return domain, domain.laplacian(np.ones(len(domain.cell_ids)))


def barrier(resistance, *points):
    return Barrier(np.array(points, dtype=float), resistance)


def straight(domain, degrees, offset, resistance):
    """A barrier near the domain's middle, and a function that gives the coordinates across it and along it."""
    normal = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    tangent = np.array([-normal[1], normal[0]])
    centre = (domain.x[:2].min(axis=1) + domain.x[:2].max(axis=1)) / 2 + offset * normal
    line = barrier(resistance, centre - 9 * tangent, centre + 9 * tangent)
    return line, lambda x: (normal @ (x[:2] - centre[:, None]), tangent @ (x[:2] - centre[:, None]))


def steady_error(domain, stiffness, x, exact, margin=1e-9):
    """The root mean square error of the steady state that has the exact values within `margin` of the walls."""
    inner = scipy.spatial.cKDTree(domain.wall_places()).query(x.T)[0] > margin
    error = scipy.sparse.linalg.spsolve(stiffness[inner][:, inner].tocsc(), (stiffness @ exact)[inner])
    return np.sqrt(np.mean(error**2))


def wavy_state(across, along, resistance):
    """Harmonic on each side, with [n] = B ∂n/∂ν between."""
    return np.cos(along) * (np.sinh(across) + np.sign(across) * resistance / 2 * np.cosh(across))


def weak_stiffness(domain, barriers, degree=1):
    space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = ufl.inner(permeability(domain, barriers) * ufl.grad(y), ufl.grad(v)) * ufl.dx(degree=2 * degree)
    return dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_scipy().copy(), space.tabulate_dof_coordinates().T


@pytest.mark.parametrize("shape", ["rectangle", "disk", "box"])
@pytest.mark.parametrize(("degrees", "offset"), [(0, 0.03), (17, 0.11), (45, 0.02), (110, -0.07)])
def test_a_flux_along_the_normal_makes_the_exact_jump(shape, degrees, offset):
    domain, laplacian = meshed(shape, 0.2)
    line, coordinates = straight(domain, degrees, offset, 3.0)
    for stiffness, x in (
        (with_barriers(laplacian, domain.x, [line]).stiffness, domain.x),
        weak_stiffness(domain, [line]),
    ):
        across, _ = coordinates(x)
        assert steady_error(domain, stiffness, x, across + 3.0 * (across > 0)) < 1e-9


@pytest.mark.parametrize("shape", ["rectangle", "disk"])
@pytest.mark.parametrize(("degrees", "offset"), [(0, 0.013), (30, 0.11), (45, 0.02)])
def test_a_jump_that_varies_along_the_line_converges(shape, degrees, offset):
    for mesh_size in (0.1, 0.04):
        domain, laplacian = meshed(shape, mesh_size)
        line, coordinates = straight(domain, degrees, offset, 2.0)
        for stiffness, x in (
            (with_barriers(laplacian, domain.x, [line]).stiffness, domain.x),
            weak_stiffness(domain, [line]),
        ):
            assert steady_error(domain, stiffness, x, wavy_state(*coordinates(x), 2.0)) < 0.3 * mesh_size


def slowest_decay(stiffness, mass):
    return np.sort(scipy.sparse.linalg.eigsh(stiffness, 2, scipy.sparse.diags_array(mass), sigma=-0.01)[0])[1]


def exact_decay(resistance):
    """On (0, 2) with a barrier at 1, the mode is ±cos(kx) from each wall, and 2 cos k = B k sin k."""
    return scipy.optimize.brentq(lambda k: 2 * np.cos(k) - resistance * k * np.sin(k), 0, np.pi / 2) ** 2


@pytest.mark.parametrize(
    "barriers",
    [
        [barrier(4, (1, -1), (1, 3))],
        [barrier(4, (1, 0), (1, 2))],
        [barrier(4, (1, 2), (1, 1), (1, 1), (1, 0.5), (1, 0))],
        [barrier(4, (1, 0), (1, 1)), barrier(4, (1, 2), (1, 1))],
        [barrier(2, (1.01, -1), (1.01, 3), (1.02, 3), (1.02, -1), (1.01, -1))],
    ],
    ids=["through nodes", "wall to wall", "joints on nodes", "two lines", "polygon in a cell"],
)
def test_however_a_barrier_is_drawn_it_counts_once(barriers):
    domain, laplacian = meshed("rectangle", 0.1)
    split = with_barriers(laplacian, domain.x, barriers).stiffness
    assert slowest_decay(split, domain.mass) == pytest.approx(exact_decay(4), rel=0.01)
    weak, x = weak_stiffness(domain, barriers)
    mass = domain.mass[scipy.spatial.cKDTree(domain.x.T).query(x.T)[1]]
    assert slowest_decay(weak, mass) == pytest.approx(exact_decay(4), rel=0.01)


@pytest.mark.parametrize("shape", ["rectangle", "disk"])
def test_banks_with_nodes_between_them_add_up(shape):
    domain, laplacian = meshed(shape, 0.2)
    (west, from_west), (east, from_east) = straight(domain, 25, 0.02, 1.0), straight(domain, 25, 0.11, 2.0)
    split = with_barriers(laplacian, domain.x, [west, east]).stiffness
    for stiffness, x in ((split, domain.x), weak_stiffness(domain, [west, east])):
        exact = from_west(x)[0] + 1.0 * (from_west(x)[0] > 0) + 2.0 * (from_east(x)[0] > 0)
        assert steady_error(domain, stiffness, x, exact) < 1e-9


def test_in_one_dimension_a_line_is_a_point_whatever_its_angle():
    domain, laplacian = meshed("interval", 0.02)
    stiffness = with_barriers(laplacian, domain.x, [barrier(4, (0, -1), (2, 1))]).stiffness
    assert slowest_decay(stiffness, domain.mass) == pytest.approx(exact_decay(4), rel=1e-3)


def test_quadratic_elements_have_the_exact_jump():
    domain, _ = meshed("rectangle", 0.2)
    stiffness, x = weak_stiffness(domain, [barrier(3, (1.1, -1), (1.1, 3))], degree=2)
    assert steady_error(domain, stiffness, x, x[0] + 3 * np.interp(x[0], [1, 1.2], [0, 1]), margin=0.11) < 1e-9


def test_nothing_leaks_where_barriers_meet():
    domain, laplacian = meshed("disk", 0.2)
    cross = [straight(domain, degrees, 0.03, 1e9)[0] for degrees in (10, 80)]
    for stiffness in (with_barriers(laplacian, domain.x, cross).stiffness, weak_stiffness(domain, cross)[0]):
        assert np.count_nonzero(scipy.linalg.eigvalsh(stiffness.toarray()) < 1e-6) == 4


def test_obtuse_cells_make_no_mode_grow():
    ball, random = mesh_shape("ball", [1], 0.25), np.random.default_rng(0)
    domain = Domain.distribute(MPI.COMM_SELF, replace(ball, points=ball.points * [1, 0.4, 1]))
    laplacian = domain.laplacian(np.ones(len(domain.cell_ids)))
    for _ in range(20):
        lines = [Barrier(random.uniform(-1.3, 1.3, (3, 2)), 10 ** random.uniform(-2, 3)) for _ in range(3)]
        stiffness = with_barriers(laplacian, domain.x, lines).stiffness.toarray()
        assert np.abs(stiffness - stiffness.T).max() < 1e-12
        assert np.abs(stiffness.sum(axis=0)).max() < 1e-12
        assert scipy.linalg.eigvalsh(stiffness)[0] > -1e-12


def test_a_front_stops_at_the_known_resistance():
    """With the paper's parameters that is 6.325."""
    domain = Domain.distribute(MPI.COMM_SELF, mesh_shape("interval", [30], 0.5))
    laplacian, step = domain.laplacian(np.ones(len(domain.cell_ids))), 0.1
    for resistance, passes in ((6.2, True), (6.45, False)):
        stiffness = with_barriers(laplacian, domain.x, [barrier(resistance, (15, -1), (15, 1))]).stiffness.toarray()
        p = 1.0 * (domain.x[0] < 12)
        for _ in range(round(1500 / step)):
            reaction = 0.324 * p * (1 - p) * (p - 13 / 36) / (0.9 * p**2 - p + 1)
            p = p + step * (reaction - stiffness @ p / domain.mass)
        assert (p.min() > 0.5) == passes


@pytest.mark.parametrize("place", [1.0, 1.02, 1.17])
def test_integrals_put_the_jump_where_the_line_is(place):
    domain, _ = meshed("rectangle", 0.2)
    factors = quadrature_factors(domain, [barrier(1e6, (place, -1), (place, 3))])
    assert domain.integral(factors * (domain.x[0] < 1.1)) == pytest.approx(2 * place, rel=1e-5)
    assert domain.integral(factors) == pytest.approx(4)


def test_pieces_are_closed_off_by_strong_barriers_only():
    domain, laplacian = meshed("rectangle", 0.1)
    barriers = [
        barrier(9, (0.55, -1), (0.55, 3)),
        barrier(1, (-1, 1.05), (3, 1.05)),
        barrier(9, (1.55, -1), (1.55, 1)),
        barrier(9, (5, 5), (6, 6)),
        barrier(9, (1, 1), (1, 1)),
    ]
    assert pieces(laplacian, domain.x, barriers, 6).tolist() == (domain.x[0] < 0.55).tolist()
    assert pieces(laplacian, domain.x, [], 6).max() == 0
    assert crosses_mesh(laplacian, domain.x, barriers).tolist() == [True, True, True, False, False]
