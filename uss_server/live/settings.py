"""The thresholds of live operations."""

from dataclasses import asdict, dataclass

from core.errors import InvalidInput
from core.limits import MAX_DURATION_S


@dataclass(frozen=True, slots=True)
class LiveSettings:
    deviation_m: float = 15.0
    """How far from its plan an ideal aircraft may be before it is replanned. A real one has its envelope."""
    silence_s: float = 10.0
    """How long an aircraft that has reported may be silent in the air before its link counts as lost."""
    hold_hover_s: float = 120.0
    """The longest that a held aircraft hovers before it lands."""
    reaction_s: float = 1.0
    """How long an aircraft in the air keeps to its old plan while the new one reaches it."""
    rejoin_m: float = 200.0
    """The farthest that an aircraft is led off the lanes, to get back on them."""
    airborne_delay_s: float = 600.0
    """The most delay that a replanned aircraft in the air is asked to take."""
    contingency_s: float = 3600.0
    """How long airspace stays protected for an aircraft of which nothing more is heard."""
    max_airborne_s: float | None = None
    """The longest sortie that is approved."""
    equal_priority_overlaps: bool = True
    """Whether the regulator permits the volumes of separated flights to intersect."""

    def check(self) -> None:
        for name, value in asdict(self).items():
            may_be_zero = name in ("hold_hover_s", "reaction_s", "equal_priority_overlaps")
            if value is not None and not (0 <= value <= MAX_DURATION_S and (value or may_be_zero)):
                least = "0 or more" if may_be_zero else "above 0"
                raise InvalidInput(name, f"must be {least} and at most {MAX_DURATION_S:,.0f}, not {value}")
