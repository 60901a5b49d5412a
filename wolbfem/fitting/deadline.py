"""The time limit of a fit, which each stage asks about before it does work that it could go without."""

from dataclasses import dataclass, field

from wolbfem.support.parallel import Comm
from wolbfem.support.stopping import Clock


@dataclass
class Deadline:
    clock: Clock = field(default_factory=Clock)
    seconds: float | None = None
    has_cut_work: bool = False  # on this rank

    def is_past(self, *comms: Comm) -> bool:
        """Collective over each of `comms`, of which at most one has several ranks."""
        reasons = [self.clock.stop_reason(comm, self.seconds) for comm in comms]
        self.has_cut_work |= any(reasons)
        return any(reasons)
