"""Models with forms of their own."""

import ufl

import wolbfem


class Windy(wolbfem.Reduced):
    parameters = {"wind": 0.0}

    def form(self, y, v, c):
        return super().form(y, v, c) + c.wind * y[0].dx(0) * v[0] * ufl.dx


class Crowded(wolbfem.Model):
    """Wind, anisotropic diffusion that grows with the state, and losses through the right side.

    Sources make `exact` its solution, whose squared error is the cost.
    """

    parameters = {"wind": 0.7, "loss": 2.0, "pulse": 1.0}

    def exact(self, c):
        return 0.5 + 0.3 * ufl.cos(2 * c.x - c.y + 1) * ufl.cos(c.pulse * c.t) + 0.05 * c.t

    def initial(self, share, c):
        return [self.exact(c)]

    def reaction(self, y, c):
        return [y[0] * (1 - y[0])]

    def release(self, y, c):
        return [1 - y[0] ** 2]

    def cost(self, y, c):
        return (y[0] - self.exact(c)) ** 2

    def form(self, y, v, c):
        def flux(p):
            return (1 + p**2) * ufl.as_matrix([[1.0, 0.3], [0.3, 0.5]]) * ufl.grad(p)

        def drift(p):
            return c.wind * p.dx(0)

        p, exact = y[0], self.exact(c)
        source = ufl.diff(exact, c.t) - ufl.div(flux(exact)) + drift(exact) - exact * (1 - exact)
        inside = ufl.dot(flux(p), ufl.grad(v[0])) + (drift(p) - p * (1 - p) - source) * v[0]
        inflow = ufl.dot(flux(exact), c.normal) * v[0] * ufl.ds
        return inside * ufl.dx - inflow + c.loss * (p - exact) * v[0] * c.ds("right")
