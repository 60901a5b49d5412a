"""The values that a system takes from a mesh, and the part of the mesh on which each control lives."""

import numpy as np

from wolbfem.core.mesh import parts
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.pde.system import System
from wolbfem.core.pde.terms import CELL, Term
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError


def mesh_values(system: System, domain: Domain) -> dict[str, Array]:
    """Give the nodal fields that every run of a system needs: the position, shares in regions, and boundaries.

    Collective. An unknown region or boundary anywhere in the system is refused here, before any solve.
    """
    for term in system.terms:
        if term.parts:
            (parts.region_tags if term.kind == CELL else parts.boundary_measure)(domain, term.parts)
    values = dict(zip("xyz", domain.x, strict=True))
    for symbol, groups in system.region_shares.items():
        values[symbol] = parts.region_masses(domain, groups) / domain.mass
    for symbol, boundary in system.boundary_masks.items():
        values[symbol] = np.isin(domain.dofs, parts.boundary_dofs(domain, domain.space, boundary)).astype(float)
    return values


def control_masses(system: System, domain: Domain, name: str) -> Array:
    """Give the part of a control's support that each node stands for, which is 0 off that support. Collective.

    A control that is given no support lives on the whole domain, unless the system holds it only on boundaries.
    """
    key, support = f"control.{name}.on", system.supports.get(name)
    holding: list[Term] = [term for term in system.terms if name in system.symbols.used_in(term.integrand)]
    boundaries = [term.parts for term in holding if term.kind != CELL]
    boundaries += [(boundary,) for boundary in system.dirichlet_controls.get(name, ())]
    if support and not parts.are_boundaries(domain, support, key):
        return parts.region_masses(domain, [support])
    if support and not boundaries:
        raise InputError(f"{key}: names a boundary, but the model has c.{name} in no integral over a boundary")
    if support:
        return parts.boundary_masses(domain, support)
    if not boundaries or any(term.kind == CELL for term in holding) or name in system.initial_controls:
        return domain.mass
    return parts.boundary_masses(domain, sorted({each for names in boundaries for each in names}) * all(boundaries))
