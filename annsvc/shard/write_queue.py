"""Writes that wait together are committed together, so they share one sync. A lone write waits for nobody."""

import threading
from collections.abc import Callable
from contextvars import Context, copy_context
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from annsvc.errors import Error
from annsvc.runtime import progress

Content = TypeVar("Content")


@dataclass(eq=False, slots=True)
class Waiting(Generic[Content]):
    content: Content
    context: Context = field(default_factory=copy_context)
    outcome: int | Error | None = None  # Set once it is durable, or refused.

    @property
    def is_wanted(self) -> bool:
        """Whether its caller has not given up."""
        try:
            self.context.run(progress.checkpoint)
        except Error:
            return False
        return self.outcome is None


class WriteQueue(Generic[Content]):
    """One caller at a time commits for all. If that fails, it gets the error, and the others try for themselves."""

    def __init__(self) -> None:
        self._turn = threading.Condition(threading.Lock())
        self.waiting: list[Waiting[Content]] = []
        self._committing = False

    def submit(self, content: Content, lead: Callable[[Waiting[Content]], None]) -> int:
        """Returns the write's outcome. `lead` sets that of the write it is given, and of any others that it takes."""
        own, leads = Waiting(content), False
        try:
            with self._turn:
                self.waiting.append(own)
                while self._committing and own.outcome is None:
                    self._turn.wait()
                if own.outcome is None:
                    self._committing = leads = True
            if leads:
                lead(own)
        finally:
            with self._turn:
                self.waiting = [other for other in self.waiting if other is not own]
                if leads:
                    self._committing = False
                    self._turn.notify_all()
        if isinstance(own.outcome, Error):
            raise own.outcome
        return own.outcome or 0

    def others(self, own: Waiting[Content]) -> list[Waiting[Content]]:
        return [other for other in self.waiting if other is not own and other.is_wanted]
