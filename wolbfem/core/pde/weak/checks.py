"""Refusing a form that would be solved without a word, but not as its author means it."""

from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type

from wolbfem.support.errors import InputError
from wolbfem.wolbachia.model import Expr, Form


def check_mesh(form: Form, domain: Any) -> None:
    domains = {each for integral in form.integrals() for each in ufl.domain.extract_domains(integral.integrand())}
    if domains | set(form.ufl_domains()) != {domain}:
        raise InputError(
            "model: its form holds something from another mesh. The meshes change during a run, so take the geometry "
            "from c.mesh, and give a Function as the value of one of the model's `parameters`."
        )


def check_barriers(form: Form, state: Expr, permeability: Expr) -> None:
    """Barriers act only through the permeability, so each term of diffusion must hold it."""
    barrier_fields = set(extract_coefficients(permeability))
    if not barrier_fields:
        return
    is_held = False
    for integral in expand_derivatives(form).integrals():
        gradients = extract_type(integral.integrand(), ufl.classes.Grad)
        of_the_state = any(state in extract_coefficients(gradient) for gradient in gradients)
        of_the_test = any(extract_arguments(gradient) for gradient in gradients)
        if barrier_fields <= set(extract_coefficients(integral.integrand())):
            is_held = True
        elif of_the_state and of_the_test:
            is_held = False
            break
    if not is_held:
        raise InputError(
            "barrier: the model's form diffuses straight through barriers. Multiply each diffusive flux by the tensor "
            "c.permeability, as in ufl.dot(c.diffusion * c.permeability * ufl.grad(y[0]), ufl.grad(v[0])) * ufl.dx."
        )
