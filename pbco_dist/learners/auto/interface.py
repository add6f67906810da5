"""What auto asks of a model of the loss. `Chain` is the one for long games, and `Process` for short ones."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, Protocol

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.scales import Range
from pbco_dist.learners.auto.dial import Dial
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.lottery import Lottery

Lotteries = Generator[Lottery, float, None]


class Model(Protocol):
    """Actions are in the unit range, by knob and round."""

    @property
    def first_number(self) -> float:
        """Rounds before this are out of date."""

    def prepare(self, dials: Sequence[Dial], experience: float) -> None:
        """Before it is played."""

    def lotteries(self, dials: Sequence[Dial], x: Floats, bounds: Sequence[Range]) -> Lotteries:
        """How to draw each knob in turn, within its bounds. It is sent the number that was drawn for each."""

    def greedy(self, dials: Sequence[Dial], contexts: Floats, choose: Callable[[int, Floats], Floats]) -> Floats:
        """By knob and context. `choose` makes a knob's numbers of its ideals, and the later knobs follow those."""

    def excess(self, dials: Sequence[Dial], plays: Plays, contexts: Floats, actions: Floats) -> Floats:
        """The part of the mean loss that depends on the actions. It was fitted to rounds like `plays`."""

    def errors(self, dials: Sequence[Dial], plays: Plays, is_label: Ints) -> Floats:
        """What it leaves unexplained of each loss."""

    def as_data(self) -> dict[str, Any]: ...
