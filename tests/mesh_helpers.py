"""Opening a domain directly, without a model on it."""

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx

from wolbfem.problem.source import open_source
from wolbfem.scenario.scenario import Scenario, settings_for
from wolbfem.support.log import Notes
from wolbfem.support.parallel import WORLD


def source_of(path=None, comm=WORLD, **keys):
    settings = settings_for(Scenario(domain=keys | ({"file": path} if path else {}), time={"horizon": 1}), "mesh")
    return open_source(comm, settings.domain, settings.limits)


def domain_of(source, mesh_size=1.0):
    """The domain, and its notes as one text."""
    notes = Notes(quiet=True)
    return source.domain(WORLD, mesh_size, 1.0, notes), " ".join(notes)


def opened(path=None, mesh_size=1.0, **keys):
    return domain_of(source_of(path, **keys), mesh_size)


def written(folder, text, name):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def region_measures(domain):
    by_cell = domain.vertex_masses.sum(axis=1)
    names = {name for zone in domain.zones for name in zone}
    inside = {name: [name in domain.zones[zone] for zone in domain.zone_of_cell] for name in sorted(names)}
    return {name: domain.comm.allreduce(float(by_cell[cells].sum())) for name, cells in inside.items()}


def boundary_centres(domain):
    """For each tagged boundary, the mean of its facets' midpoints."""
    tags, centres = domain.facet_tags, {}
    owned = domain.mesh.topology.index_map(tags.dim).size_local
    for name, tag in domain.boundaries.items():
        facets = tags.find(tag)
        places = dolfinx.mesh.compute_midpoints(domain.mesh, tags.dim, facets[facets < owned])
        centres[name] = (domain.comm.allreduce(places.sum(axis=0)) / domain.comm.allreduce(len(places))).tolist()
    return centres
