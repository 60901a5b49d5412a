import numpy as np
import pytest
import ufl

from wolbfem.core.pde.pointwise import evaluate
from wolbfem.core.pde.symbols import IMPULSE, IMPULSE_SHARE, LENGTH, placeholder_mesh
from wolbfem.wolbachia.model import OneFieldModel
from wolbfem.wolbachia.system import SURVIVAL, ModelSystem

RATES = {
    "cubic": lambda p, c: p * (1 - p) * (p - c.death_rate),
    "quotients": lambda p, c: p / (c.capacity + p) - p**2 / (1 + p**2) / c.death_rate,
    "negative power": lambda p, c: c.death_rate * (1 + p) ** -2 - ufl.exp(c.capacity) * p,
    "constant": lambda p, c: c.death_rate,
    "nothing": lambda p, c: 0,
    "high degree": lambda p, c: (p - c.capacity) ** 9,
    "not rational": lambda p, c: p * ufl.exp(-p / c.capacity) + p**0.5,
}


@pytest.mark.parametrize("rate", RATES.values(), ids=RATES)
def test_a_step_has_the_models_own_rates_and_derivatives(rate):
    class Own(OneFieldModel):
        def reaction(self, y, c):
            return [rate(y[0], c)]

        def release(self, y, c):
            return [rate(1 - y[0], c)]

    system, state = ModelSystem(Own(), placeholder_mesh(1)), [np.linspace(0.01, 0.99, 20)]
    values = {"capacity": 0.7, "death_rate": 0.3, LENGTH: 2.0, IMPULSE: 3.0, IMPULSE_SHARE: 0.5, SURVIVAL: 0.8}
    for by in ((), (*system.states, "capacity", "death_rate")):
        reaction, release, step = (
            evaluate(system, name, values, state, by) for name in ("reaction", "release", "step")
        )
        assert step == pytest.approx(2 * reaction + 1.2 * release, rel=1e-12, abs=1e-14)
