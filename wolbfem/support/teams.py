"""Sharing independent work among teams of ranks, which spares it the messages of one solve on all ranks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from mpi4py import MPI

import numpy as np

from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import SELF, Comm, aborting_unless_shared, largest, reduced, shared_failure
from wolbfem.support.petsc import PETSc


class Teams:
    """The ranks of `everyone` in as many teams as there are `tasks`, or as there are ranks if those are fewer.

    The search's starts, the draws, a fit's samples and a sweep's points are all shared in this way. Making the teams is
    collective over `everyone`, and so is every method but `share` and `dealt`.
    """

    def __init__(self, everyone: Comm, tasks: int = 1) -> None:
        self.everyone, self.count = everyone, max(1, min(everyone.size, tasks))
        #: The number of this rank's team. Neighbouring ranks, which tend to share a node, go together.
        self.number = everyone.rank * self.count // everyone.size
        #: The ranks of this rank's team.
        self.comm = _team_communicator(everyone, self.count, self.number)
        self._partitions: _Partitions | None = None

    def share(self, task_count: int) -> slice:
        """Give this team's tasks as one block, for tasks that are solved side by side."""
        return slice(task_count * self.number // self.count, task_count * (self.number + 1) // self.count)

    def dealt(self, task_count: int) -> range:
        """Give this team's tasks as they fall when dealt in turn, which evens out tasks that grow in size."""
        return range(self.number, task_count, self.count)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Enclose a team's own work, which may be collective over the team.

        An error that the whole team meets is raised on all ranks of all teams. Any other ends the job.
        """
        if self.count == 1:
            yield
            return
        with shared_failure(self.everyone), aborting_unless_shared(self.comm):
            yield

    def map[T, R](self, work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
        """Have each piece worked on by one team, and give every rank all the outcomes, in order."""
        with self.working():
            ours = {number: work(pieces[number]) for number in self.dealt(len(pieces))}
        if self.count > 1:
            for theirs in self.everyone.allgather(ours if self.comm.rank == 0 else {}):
                ours |= theirs
        return [ours[number] for number in range(len(pieces))]

    def total(self, values: Array) -> Array:
        """Sum over the teams an array that is the same on all ranks of a team."""
        return values if self.count == 1 else reduced(self.everyone, values * (self.comm.rank == 0))

    def joined(self, by_task: Array, task_count: int) -> Array:
        """Join the teams' arrays, each with a row for each task of its `share`, into one over all tasks."""
        whole = np.zeros((task_count, *by_task.shape[1:]))
        whole[self.share(task_count)] = by_task
        return self.total(whole)

    def link_partitions(self, ids: Indices, team_ids: Indices) -> None:
        """Prepare `to_team` and `summed` for a mesh that all ranks hold together, and each team holds a copy of.

        The arguments are the numbers of this rank's nodes in the one and in the other.
        """
        self._partitions = _Partitions(self.everyone, ids, team_ids)

    def to_team(self, fields: Array) -> Array:
        """Carry nodal fields, one in each row, from the partition of all ranks to this team's."""
        return self._partitions.carried(fields, to_team=True) if self._partitions else fields

    def summed(self, fields: Array) -> Array:
        """Sum the teams' nodal fields into the partition of all ranks."""
        return self._partitions.carried(fields, to_team=False) if self._partitions else fields


class _Partitions:
    """Two partitions of one mesh, between which fields pass through a vector that is ordered by node number."""

    def __init__(self, comm: Comm, ids: Indices, team_ids: Indices) -> None:
        self._numbered = PETSc.Vec().createMPI(int(largest(comm, ids)) + 1, comm=comm)
        self._links = [self._link(ids), self._link(team_ids)]

    def carried(self, fields: Array, to_team: bool) -> Array:
        """Carry the fields to the other partition. What several ranks send for one node is summed."""
        (from_source, source), (to_target, target) = self._links if to_team else reversed(self._links)
        carried = np.empty((len(fields), target.getLocalSize()))
        for field, row in zip(fields, carried, strict=True):
            source.array[:] = field
            self._numbered.zeroEntries()
            from_source.scatter(source, self._numbered, addv=True, mode=PETSc.ScatterMode.REVERSE)
            to_target.scatter(self._numbered, target)
            row[:] = target.array_r
        return carried

    def _link(self, ids: Indices) -> tuple[PETSc.Scatter, PETSc.Vec]:
        local = PETSc.Vec().createSeq(len(ids), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(ids.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        return PETSc.Scatter().create(self._numbered, wanted, local, None), local


def _free_teams(_: MPI.Comm, __: int, teams: dict[int, MPI.Comm]) -> None:
    for team in teams.values():
        team.Free()


_TEAMS_KEY = MPI.Comm.Create_keyval(delete_fn=_free_teams)


def _team_communicator(everyone: Comm, count: int, number: int) -> Comm:
    """Split `everyone` once for each number of teams, and keep the parts for as long as it lives.

    PETSc duplicates each communicator that it meets, and MPI has only a few thousand to give.
    """
    if count in (1, everyone.size):
        team = everyone if count == 1 else SELF
    else:
        known: Any = everyone.Get_attr(_TEAMS_KEY)
        if known is None:
            everyone.Set_attr(_TEAMS_KEY, known := {})
        if count not in known:
            known[count] = everyone.Split(number, everyone.rank)
        team = cast(Comm, known[count])
        PETSc.garbage_cleanup(team)  # on several ranks, PETSc frees the objects of earlier work only here
    if count > 1:
        PETSc.garbage_cleanup(everyone)
    return team
