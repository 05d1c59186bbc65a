"""Ask several shards, or views of them, at once."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from typing import Generic, TypeVar

from annsvc.errors import Error, FailedPrecondition, PermissionDenied, ResourceExhausted
from annsvc.runtime import progress
from annsvc.shard.protocol import Shard
from annsvc.shard.view import View
from annsvc.types import Filter

Member = TypeVar("Member", covariant=True)
Answer = TypeVar("Answer")


class Group(Generic[Member]):
    """Members are numbered as the shards are. Without `waiters`, threads to wait on, they are asked in turn."""

    def __init__(self, members: Sequence[Member], waiters: Executor | None = None) -> None:
        self.members, self.first, self.waiters = members, members[0], waiters

    def __len__(self) -> int:
        return len(self.members)

    def outcomes(
        self, ask: Callable[[Member, int], Answer], numbers: Iterable[int] | None = None
    ) -> dict[int, Answer | Error]:
        """The answer or the error of each member that is asked, which is all unless `numbers` says otherwise."""

        def outcome(number: int) -> Answer | Error:
            try:
                return ask(self.members[number], number)
            except Error as error:
                return error

        asked = list(range(len(self)) if numbers is None else numbers)
        if self.waiters is None or len(asked) < 2:
            return {number: outcome(number) for number in asked}
        others = {number: self.waiters.submit(copy_context().run, outcome, number) for number in asked[1:]}
        return {asked[0]: outcome(asked[0])} | {number: future.result() for number, future in others.items()}

    def some(self, ask: Callable[[Member, int], Answer], numbers: Iterable[int] | None = None) -> list[Answer]:
        return answers(self.outcomes(ask, numbers))

    def each(self, ask: Callable[[Member], Answer]) -> list[Answer]:
        return self.some(lambda member, _: ask(member))

    def run(self, work: Callable[[Member], None], numbers: Iterable[int] | None = None) -> None:
        """As `some`, but a failure of one shard's disk says which shard that is."""
        for number, outcome in self.outcomes(lambda member, _: work(member), numbers).items():
            if len(self) > 1 and isinstance(outcome, FailedPrecondition | PermissionDenied | ResourceExhausted):
                raise type(outcome)(f"shard {number}: {outcome}") from outcome
            if outcome:
                raise outcome


def answers(outcomes: Mapping[int, Answer | Error]) -> list[Answer]:
    """Raises the first error."""
    found = []
    for outcome in outcomes.values():
        if isinstance(outcome, Error):
            raise outcome
        found.append(outcome)
    return found


@contextmanager
def viewing(shards: Group[Shard], where: Filter | None = None) -> Iterator[Group[View]]:
    def close(view: View) -> None:
        with progress.watched_by(None), suppress(Error):  # A shard that is away lets go of its views by itself.
            view.close()

    with ExitStack() as stack:
        opened = shards.outcomes(lambda shard, _: shard.view(where))
        for view in opened.values():
            if not isinstance(view, Error):
                stack.callback(close, view)
        yield Group(answers(opened), shards.waiters)
