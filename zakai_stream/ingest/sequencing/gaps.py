"""Which empty units get an estimate. Those that do not are crossed at once."""

import math
from dataclasses import dataclass

MOST_EMPTY_UNITS = 1000  # In one gap.
MOST_FILLED = 50_000  # Empty units, in all the gaps of one message.
FILLED_A_READING = 100  # More than that, for each unit of a recording that has data.
TOO_SPARSE = "`unit` is far shorter than the time between readings; set it near that time"


@dataclass
class Allowance:
    """Without one, every reading could cost a thousand estimates."""

    left: float = math.inf
    earned: int = 0  # By each unit that has data.
    refused: int = 0

    @classmethod
    def for_a_message(cls) -> "Allowance":
        return cls(MOST_FILLED)

    @classmethod
    def for_a_recording(cls) -> "Allowance":
        return cls(MOST_FILLED, FILLED_A_READING)

    def earn(self) -> None:
        self.left += self.earned

    def grant(self, wanted: int) -> int:
        """What is refused counts too, so that a feed that stays too sparse gets none, rather than a few of each gap."""
        granted = int(min(wanted, max(self.left, 0)))
        self.left, self.refused = max(self.left - wanted, -MOST_EMPTY_UNITS), self.refused + wanted - granted
        return granted
