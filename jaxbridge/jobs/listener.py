"""How a job tells its user what is going on."""

from typing import Protocol


class Listener(Protocol):
    def say(self, phase: str) -> None:
        """A new phase has begun."""

    def step(self, place: str) -> None:
        """Where a phase of unknown length has got to."""

    def count(self, done: int, total: int, unit: str) -> None:
        """Where a phase of known length has got to. Any thread may call it."""

    def show(self, table: str, record: str) -> None:
        """A fit as a table and as JSON, as soon as there is one."""
