"""Planning for a decision that is committed only a while later, once others have been told of it."""

import math
from dataclasses import replace
from typing import NamedTuple

from core.flights import Flight, Plan
from core.planning.progress import Progress, progress_on_plan
from uss_server.live.state import LiveState


class LeadTime(NamedTuple):
    from_s: float = -math.inf
    """No search has an aircraft take off, or leave its present plan, before this."""
    plan: Plan | None = None
    """Found earlier for the same request. It is taken without a search if it still holds."""

    def progress(self, live: LiveState, flight: Flight, progress: Progress) -> Progress:
        """For a flight that has left its first group: how far it will have come."""
        if self.from_s <= live.now_s:
            return progress
        if progress.is_airborne:
            return progress_on_plan(live.airspace, flight, self.from_s, live.settings.reaction_s)
        return replace(progress, tick=max(progress.tick, live.airspace.tick_from(self.from_s)))
