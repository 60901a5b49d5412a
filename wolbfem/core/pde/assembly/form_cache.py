"""The spaces and compiled forms that all runs on one mesh share."""

import functools
from collections.abc import Collection, Sequence

from wolbfem.core.mesh.barriers import Barrier, permeability
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.pde.assembly.bound_forms import BoundForms, varying_names
from wolbfem.core.pde.assembly.integrals import Integral
from wolbfem.core.pde.assembly.space import StateSpace
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.pde import Expr
from wolbfem.core.pde.system import System
from wolbfem.support.petsc import PETSc


class FormCache:
    """A mesh's `BoundForms` and integrals, each made when it is first asked for. Every method is collective."""

    def __init__(self, domain: Domain, barriers: Sequence[Barrier], degree: int) -> None:
        self.domain, self._barriers, self.degree = domain, barriers, degree
        self._spaces: dict[int, StateSpace] = {}
        self._forms: dict[tuple[System, frozenset[str]], BoundForms] = {}
        self._integrals: dict[tuple[BoundForms, str], Integral] = {}

    def forms(self, system: System, runs: Sequence[Run], differentiated: Collection[str] = ()) -> BoundForms:
        """Give forms that can take these runs' values, and can be differentiated by these symbols."""
        fields = frozenset(differentiated).union(*(varying_names(system, run) for run in runs))
        if (system, fields) not in self._forms:
            PETSc.garbage_cleanup(self.domain.comm)  # on several ranks, earlier solvers are freed only here
            if system.size not in self._spaces:
                self._spaces[system.size] = StateSpace(self.domain, self.degree, system.size)
            forms = BoundForms(self._spaces[system.size], system, self._permeability, fields)
            forms.check_barriers()
            self._forms[system, fields] = forms
        return self._forms[system, fields]

    def integral(self, forms: BoundForms, name: str) -> tuple[Integral | None, bool]:
        """Give the terms of a cost or a constraint that must be assembled, and whether those are all of them."""
        terms = forms.system.integrals[name]
        is_whole = bool(terms.pointwise) and not forms.space.takes_pointwise(forms.system)
        if (assembled := [*terms.general, *(terms.pointwise if is_whole else ())]) and (
            forms,
            name,
        ) not in self._integrals:
            self._integrals[forms, name] = Integral(forms, forms.form(assembled))
        return self._integrals.get((forms, name)), is_whole

    @functools.cached_property
    def _permeability(self) -> Expr:
        return permeability(self.domain, self._barriers)
