"""What becomes of the infection in the long run, and the words for it."""

from collections.abc import Iterable
from enum import StrEnum


class Fate(StrEnum):
    """The fates, from the worst to the best. Each value is the word that results store."""

    DIES_OUT = "dies out"
    RETREATS = "retreats"
    HOLDS = "holds"
    SPREADS = "spreads"
    TAKES_OVER = "takes over"

    @classmethod
    def worst(cls, fates: Iterable["Fate"]) -> "Fate":
        return min(fates, key=list(cls).index)

    @property
    def takes_hold(self) -> bool:
        return self not in (Fate.DIES_OUT, Fate.RETREATS)

    def in_full(self, region: str) -> str:
        """Give the fate as the words that follow "it", with `region` as the name for the domain."""
        longer = {
            Fate.HOLDS: "stays, but spreads no further",
            Fate.SPREADS: "keeps spreading",
            Fate.TAKES_OVER: f"goes on to fill the whole {region}",
        }
        return longer.get(self, self.value)
