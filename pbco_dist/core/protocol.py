"""What every learner is to those who play it: the `Learner` object, the referee and the conformance check."""

import bisect
import secrets
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.rulebook import RuleBook
from pbco_dist.core.scales import Range
from pbco_dist.core.space import ActionSpace
from pbco_dist.core.streams import Key

LARGEST_LOSS = 1e100  # far beyond any real one, and small enough that squares do not overflow
_MOST_TAKEN = 50_000


def _new_run() -> str:
    """52 random bits, which a float can hold."""
    return secrets.token_hex(7)[:13]


@dataclass(slots=True)
class Feedback:
    """What came of a decision. It travels whole, so a further outcome is a further field."""

    loss: Any  # a number, or one for each game of a batch. NaN if the action failed.
    played: Sequence[float] | None = None  # each knob's number, if they may differ from those that were chosen
    outcomes: Sequence[float] = ()  # one for each limit


class Player:
    """A learner in play. A context is a vector, with NaN for a missing value and a code for a label."""

    name: str
    space: ActionSpace
    has_weights = False
    current: Any = None  # what it acts by. A `copy` can be put here, and this put back.

    def act(self, x: Floats, allowed: Sequence[Range] | None = None) -> Decision:
        """`allowed` narrows each knob's range for this call."""
        raise NotImplementedError

    def learn(self, decision: Decision, feedback: Feedback, x: Floats | None = None) -> None:
        """`x` is the context, if the decision keeps it in another form."""
        raise NotImplementedError

    def parameters(self) -> Floats:
        """The current w, and then an intercept for each action."""
        raise AttributeError(f"{self.name}'s policy is not linear, so it has no weights or intercept. Use predict().")

    def assign(self, parameters: Floats) -> None:
        """Take these for its `parameters`."""
        raise NotImplementedError

    def copy(self) -> Any:
        """What a client needs to act as it would now."""
        raise NotImplementedError

    def take(self, decision: Decision, feedback: Feedback, x: Floats | None = None) -> None:
        """Learn from a decision that a copy made."""
        self.learn(decision, feedback, x)

    def metrics(self) -> dict[str, Floats]:
        """Quantities of its own, by name and game."""
        return {}

    def health(self) -> dict[str, float]:
        """What the results record of a finished game."""
        return {}

    def warnings(self) -> list[str]:
        return []


class Servable(Player):
    """One of our own learners. It numbers its decisions, and is saved as plain data."""

    failure_loss: float | None = None
    limits: Mapping[str, float] = {}
    book: RuleBook | None = None  # its rules. `act` and `greedy` then also take what those need of the context.

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.count, self.owner = rng, 0, uuid.uuid4().hex
        self.open: set[int] = set()
        self.inherited: dict[str, int] = {}  # by former owner: how many decisions it had made before a fork
        self.taken: dict[str, None] = {}  # the latest of its copies' decisions that it has had, oldest first
        self.runs: dict[str, int] = {}  # the earlier ones with open decisions, each with its last decision's number
        self.run = _new_run()

    def serve(self, is_label: list[int]) -> None:
        """A `Learner` has taken it. `is_label` has a flag for each column of the contexts, and grows with them."""

    def greedy(self, contexts: Floats, allowed: Sequence[Range] | None = None) -> Floats:
        """The best known numbers, by knob and context."""
        raise NotImplementedError

    def recipe(self) -> dict[str, Any]:
        """What a learner like it is made from."""
        raise NotImplementedError

    def snapshot(self) -> dict[str, Any]:
        return {
            "rng": self.rng.bit_generator.state,
            "open": sorted(self.open),
            "count": self.count,
            "owner": self.owner,
            "taken": [*self.taken],
            "runs": self._open_runs(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.rng.bit_generator.state = state["rng"]
        self.open, self.count, self.owner = set(state["open"]), state["count"], state["owner"]
        self.taken, self.runs = dict.fromkeys(state.get("taken", ())), dict(state.get("runs", {}))

    def _open_runs(self) -> dict[str, int]:
        runs, first = {**self.runs, self.run: self.count}, 0
        numbers, kept = sorted(self.open), {}
        for run, last in runs.items():
            if bisect.bisect(numbers, last) > bisect.bisect(numbers, first):
                kept[run] = last
            first = last
        return kept

    def begin_run(self) -> None:
        """Its past is shared with another learner from now on, so its decisions need other ids."""
        self.runs, self.run = self._open_runs(), _new_run()

    def discard(self, decision: Decision) -> None:
        self.open.remove(decision.number)

    def is_of_a_copy(self, decision: Decision) -> bool:
        return isinstance(decision, Decision) and str(decision.owner).startswith(f"{self.owner}.")

    def note_taken(self, decision: Decision) -> None:
        self.taken[f"{decision.owner} {decision.number}"] = None
        if len(self.taken) > 2 * _MOST_TAKEN:
            self.taken = dict.fromkeys([*self.taken][-_MOST_TAKEN:])

    def require_open(self, decision: Decision | str) -> None:
        if not isinstance(decision, Decision):
            hint = " Only a learner from open_learner takes an id." * isinstance(decision, str)
            raise InputError(f"Expected the Decision that act() returned, not a {type(decision).__name__}.{hint}")
        if decision.owner != self.owner and self.is_of_a_copy(decision):
            if f"{decision.owner} {decision.number}" in self.taken:
                raise InputError(f"Decision {decision.number} of this copy was already observed or discarded.")
            return
        if decision.owner != self.owner and not decision.number <= self.inherited.get(decision.owner, -1):
            raise InputError("This decision was made by another learner.")
        if decision.run != self.run and decision.run and decision.number > self.runs.get(decision.run, 0):
            if decision.run in self.runs or decision.number in self.open or decision.number > self.count:
                raise InputError(f"Decision {decision.number} was made after this learner was saved.")
            raise InputError(f"Decision {decision.number} was already observed, or made after this learner was saved.")
        if decision.number not in self.open:
            if decision.number > self.count:
                raise InputError(f"Decision {decision.number} was made after this learner was saved.")
            raise InputError(f"Decision {decision.number} was already observed or discarded.")

    def branch(self, seed: int) -> None:
        """Become a learner of its own, with other draws and no open decisions. The original takes its decisions."""
        self.draw_from(Key(seed, self.count).stream("copy"))
        self.open, self.taken, self.owner = set(), {}, f"{self.owner}.{uuid.uuid4().hex[:16]}"

    def draw_from(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def only_auto(self, what: str) -> InputError:
        return InputError(f"{self.name} cannot {what}. Use make_learner('auto', ...), which can.")
