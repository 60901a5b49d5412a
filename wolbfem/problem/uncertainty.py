"""What is not known about the parameters: a map from standard normal coordinates to runs, and draws from it."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, ndtri

from wolbfem.core.mesh.operator import Edges
from wolbfem.core.mesh.patchy import GaussianField
from wolbfem.core.pde.equation import Run
from wolbfem.problem.coefficients import scaled, with_capacity
from wolbfem.scenario.uncertainty import SHARE_PARAMETERS, Factor, Interval
from wolbfem.support.arrays import Array, Indices
from wolbfem.wolbachia.system import ModelSystem

Z95 = float(ndtri(0.95))  # a range's ends lie this many standard deviations from its middle
_EDGE = 1e-9  # keeps a quasi-random point off 0 and 1, where the normal quantile is infinite
OPTIMIZER_STREAM, SIZING_STREAM, _PAIRED_STREAM, _POSTERIOR_STREAM, _FRESH_STREAM = range(5)
_PARTS = 8  # of the fresh draws, whose scatter tells the sampling error; smaller ones would overstate it more
_OPTIMIZER_SHARE = 0.25  # of a posterior's draws; the rest stay fresh


@dataclass(frozen=True)
class Unknown:
    """A parameter whose logarithm, logit or own value is normal. With `is_factor` it is a factor on the field under
    [model]; with `patches` too, that factor varies from place to place.
    """

    name: str
    scale: str  # "log", "logit" or "linear"
    mean: float
    deviation: float
    is_factor: bool = False
    patches: GaussianField | None = None

    @classmethod
    def of(cls, name: str, stated: Interval | Factor, patches: GaussianField | None = None) -> "Unknown":
        if isinstance(stated, Factor):
            return cls(name, "log", 0.0, math.log(stated.factor) / Z95, True, patches)
        scale = "logit" if name in SHARE_PARAMETERS else "log" if stated.low > 0 else "linear"
        low, high = {"log": np.log, "logit": logit, "linear": np.asarray}[scale]([stated.low, stated.high])
        return cls(name, scale, float(low + high) / 2, float(high - low) / 2 / Z95)

    @property
    def size(self) -> int:
        return self.patches.size if self.patches else 1

    def value(self, z: Array | float) -> Array:
        """At so many standard deviations from the middle."""
        inverse = {"log": np.exp, "logit": expit, "linear": np.asarray}[self.scale]
        return np.asarray(inverse(self.mean + self.deviation * np.asarray(z)))

    def slope(self, z: Array | float) -> Array:
        """The derivative of `value`."""
        value = self.value(z)
        return self.deviation * {"log": value, "logit": value * (1 - value), "linear": 1 + 0 * value}[self.scale]


@dataclass(frozen=True)
class Uncertainty:
    """A draw is a row of standard normal coordinates: one for each number, and then those of each patchy field."""

    unknowns: tuple[Unknown, ...]  # the patchy ones last
    seed: int
    risk: str = "mean"
    posterior: Array | None = None  # draws from a fit, which take the place of the normal distribution
    fitted_front_length: float | None = None  # the defaults that follow the front must stay those of the fit

    @functools.cached_property
    def columns(self) -> dict[str, slice]:
        ends = np.cumsum([unknown.size for unknown in self.unknowns]).tolist()
        return {u.name: slice(end - u.size, end) for u, end in zip(self.unknowns, ends, strict=True)}

    @property
    def size(self) -> int:
        return sum(unknown.size for unknown in self.unknowns)

    def draws(self, count: int, stream: int) -> Array:
        """Quasi-random and seeded. Streams are independent, and more draws from one begin with the fewer.

        Of a posterior they take only the optimiser's share.
        """
        from scipy.stats import qmc

        random = np.random.default_rng([self.seed, stream])
        if self.posterior is not None:
            ours = self.posterior[self._posterior_ranks < 0]
            return ours[np.resize(random.permutation(len(ours)), count)]
        numbers = sum(not unknown.patches for unknown in self.unknowns)
        with warnings.catch_warnings(action="ignore"):  # of counts that are no power of 2
            even = qmc.Sobol(max(numbers, 1), seed=random).random(count)[:, :numbers]
        # A field has far too many coordinates for evenness to help.
        return np.hstack([ndtri(even.clip(_EDGE, 1 - _EDGE)), random.standard_normal((count, self.size - numbers))])

    def fresh_draws(self, count: int) -> tuple[Array, Indices]:
        """Draws that no optimiser sees, and for each the number of its part. A posterior may have fewer.

        A posterior's parts are independent. Those of a Sobol sequence fill each other's gaps, so the whole errs by less
        than their scatter suggests.
        """
        if self.posterior is not None:
            fresh = np.flatnonzero(self._posterior_ranks >= 0)
            rows = fresh[np.argsort(self._posterior_ranks[fresh], kind="stable")[:count]]
            return self.posterior[rows], self._posterior_ranks[rows] % _PARTS
        return self.draws(count, _FRESH_STREAM), np.arange(count) * _PARTS // count

    def paired_draws(self, count: int) -> Array:
        """Independent of the fresh draws, row by row. Two scrambles in their own order would not be."""
        return np.random.default_rng([self.seed, _PAIRED_STREAM]).permutation(self.draws(count, _PAIRED_STREAM))

    @functools.cached_property
    def _posterior_ranks(self) -> Indices:
        """Each draw's place in a seeded order, below 0 for the optimiser's. A sampler may repeat a draw: its copies
        share a place, so that they count neither as fresh nor as independent.
        """
        assert self.posterior is not None
        distinct, copies = np.unique(self.posterior, axis=0, return_inverse=True)
        order = np.random.default_rng([self.seed, _POSTERIOR_STREAM]).permutation(len(distinct))
        return np.asarray(order[copies.ravel()] - math.ceil(_OPTIMIZER_SHARE * len(distinct)))

    def numbers(self, draw: Array) -> dict[str, float]:
        """The value or factor of each unknown that is the same everywhere."""
        return {u.name: float(u.value(draw[self.columns[u.name]][0])) for u in self.unknowns if not u.patches}

    @functools.cached_property
    def middle(self) -> Array:
        """The draw of the middle values."""
        return np.zeros(self.size) if self.posterior is None else np.median(self.posterior, axis=0)

    def with_middle_factors(self, system: ModelSystem, run: Run, x: Array) -> Run:
        """From the run of the fields under [model] to the middle one. A factor's middle is 1 until a fit moves it."""
        for unknown in self.unknowns:
            middle = self.middle[self.columns[unknown.name]]
            if unknown.patches and middle.any():
                run = in_patches(system, unknown.name, run, unknown.value(unknown.patches.matrix(x) @ middle))
            elif unknown.is_factor and middle.any():
                run = scaled(run, unknown.name, float(unknown.value(middle[0])))
        return run

    def runs(self, system: ModelSystem, base: Run, x: Array, centres: Array | None, draws: Array) -> list[Run]:
        """A run for each draw, from the run at the middle values. `x` holds the nodes, and `centres` the cells."""
        middle = self.numbers(self.middle)
        runs = [self._with_numbers(base, self.numbers(draw), middle) for draw in draws]
        for unknown in self.unknowns:
            if unknown.patches:
                coordinates = (draws - self.middle)[:, self.columns[unknown.name]].T
                at_nodes = unknown.value(unknown.patches.matrix(x) @ coordinates).T
                in_cells: Sequence[Array | float] = [1.0] * len(draws)
                if unknown.name == "diffusion" and centres is not None:
                    in_cells = list(unknown.value(unknown.patches.matrix(centres) @ coordinates).T)
                runs = [in_patches(system, unknown.name, *each) for each in zip(runs, at_nodes, in_cells, strict=True)]
        return runs

    def _with_numbers(self, run: Run, numbers: Mapping[str, float], middle: Mapping[str, float]) -> Run:
        for unknown in self.unknowns:
            if unknown.scale == "linear":
                run = replace(run, values={**run.values, unknown.name: numbers[unknown.name]})
            elif not unknown.patches:
                run = scaled(run, unknown.name, numbers[unknown.name] / middle[unknown.name])
        return run


def in_patches(system: ModelSystem, name: str, run: Run, at_nodes: Array, in_cells: Array | float = 1.0) -> Run:
    """The run with a field multiplied by a factor that varies from place to place. Collective."""
    at_nodes = np.ascontiguousarray(at_nodes)
    if name == "capacity":
        return with_capacity(system, run, run.values[name] * at_nodes)
    run = replace(run, values={**run.values, name: run.values[name] * at_nodes})
    if name != "diffusion":
        return run
    node, neighbour, conductance = run.laplacian.edges()
    on_edges = np.sqrt(at_nodes[node] * run.laplacian.halo.extend(at_nodes)[neighbour])
    laplacian = run.laplacian.with_edges(Edges(node, neighbour, conductance * on_edges))
    run = replace(run, laplacian=laplacian, diffusion_in_cells=run.diffusion_in_cells * in_cells)
    return with_capacity(system, run, run.values["capacity"]) if np.ndim(run.values["capacity"]) else run
