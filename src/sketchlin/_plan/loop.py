"""The one loop that makes a plan's attempts, for every job."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from sketchlin._runtime.progress import report_errors


class _Answer(Protocol):
    @property
    def converged(self) -> bool: ...


Attempt = TypeVar("Attempt")
Answer = TypeVar("Answer", bound=_Answer)
Learnt = TypeVar("Learnt")


@dataclass(frozen=True)
class Shortfall(Generic[Learnt]):
    """An attempt gave up without an answer. What it has `learnt` goes to the next one."""

    learnt: Learnt


def first_accepted(
    attempts: Sequence[Attempt],
    make: Callable[[Attempt, Learnt], Answer | Shortfall[Learnt]],
    learnt: Learnt,
) -> Answer:
    """Make the attempts in turn, until one converges. The last one's answer stands either way."""
    for place, attempt in enumerate(attempts, 1):
        outcome = make(attempt, learnt)
        report_errors(math.inf if isinstance(outcome, Shortfall) or not outcome.converged else 0)
        if isinstance(outcome, Shortfall):
            learnt = outcome.learnt
        elif outcome.converged or place == len(attempts):
            return outcome
    raise AssertionError("The last attempt of a plan must give an answer.")
