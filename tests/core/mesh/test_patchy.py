import numpy as np
import pytest
from scipy.spatial.distance import cdist

from wolbfem.core.mesh.patchy import GaussianField
from wolbfem.support.errors import InputError


@pytest.mark.parametrize("sides", [(10, 0, 0), (10, 7, 0), (0, 4.2, 5), (5, 4, 3), (0.3, 0.2, 0)])
def test_the_field_has_unit_variance_and_a_gaussian_correlation(sides):
    low = np.array([100.0, -3, 0])
    points = low + sides * np.random.default_rng(0).uniform(size=(400, 3))
    field = GaussianField(low, low + sides, 1.3)
    matrix = field.matrix(points.T)
    covariance = (matrix @ matrix.T).toarray()
    assert covariance.diagonal() == pytest.approx(1)
    assert np.abs(covariance - np.exp(-cdist(points, points, "sqeuclidean") / (2 * 1.3**2))).max() < 0.05
    assert field.size <= np.prod([side / 1.3 + 3 for side in sides if side])
    assert field.matrix(np.empty((3, 0))).shape == (0, field.size)


def test_the_curvature_is_that_of_the_correlation_however_fine_the_mesh():
    x = np.linspace(0, 8, 8001)
    matrix = GaussianField([0], [8], 1.0).matrix(np.outer([1, 0, 0], x)).toarray()
    deviation = np.linalg.norm(np.diff(matrix, 2, axis=0), axis=1) / 1e-3**2
    assert deviation == pytest.approx(np.sqrt(3), rel=0.3)


@pytest.mark.parametrize("length", [0.3, 1e-320, 0])
def test_a_length_in_the_wrong_unit_is_refused(length):
    with pytest.raises(InputError, match=r"^uncertainty\.capacity\.length: "):
        GaussianField([0, 0, 0], [5000, 5000, 0], length, "uncertainty.capacity.length")
