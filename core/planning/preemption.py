"""Points in the planner's longer calls at which its thread may do something else for a moment."""

from collections.abc import Callable


class Preemption:
    """Within `with`, each `point` calls the `handler`.

    The reservations may be half changed then, so the handler must leave the planner alone. It must not raise.
    """

    def __init__(self) -> None:
        self.handler: Callable[[], None] | None = None
        self.is_on = False

    def __enter__(self) -> None:
        self.is_on = self.handler is not None

    def __exit__(self, *_: object) -> None:
        self.is_on = False

    def point(self) -> None:
        if self.is_on and self.handler:
            self.handler()
