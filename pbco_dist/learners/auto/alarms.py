"""Warns, once for each cause, when a live learner's feedback breaks an assumption."""

import math
from typing import Any

from pbco_dist.core.errors import warn_of_data

_MEMORY, _CERTAIN = 1000, 5.5  # in lost rounds, and in standard errors: many, as the tests are repeated without end
_BLOCK, _RISE, _CLEAR = 40, 0.2, 4.5  # lost rounds, and the least rise of their share: plain and in standard errors
_ADVICE = (
    "The learner never sees what that costs, and may move to where every round fails. Observe such a round with the "
    "real cost of its failure."
)


class Alarms:
    def __init__(self, observed: int, knobs: list[str]) -> None:
        self._tilts = dict.fromkeys(knobs, (0.0, 0.0))  # by knob, with their variances
        self._told: set[str] = set()
        self.start_at(observed)

    def start_at(self, observed: int) -> None:
        """So many losses have come in other ways than live play."""
        self._block: list[int] = []  # how many losses had come, at each of the latest lost rounds
        self._start, self._lost = observed, 0
        self._runs = 0  # of lost rounds, while their share has been high
        self._marks: list[tuple[int, int]] = []  # the lost rounds and all rounds so far, whenever those had doubled

    def lost(self, memo: Any, observed: int) -> None:
        """A draw is as likely above its antithetic draw as below. If rounds are lost by chance, so are their draws."""
        kept = 1 - 1 / _MEMORY
        for (name, (tilt, variance)), drawn, antithetic in zip(self._tilts.items(), memo[::3], memo[1::3], strict=True):
            side = int(drawn > antithetic) - int(drawn < antithetic)
            tilt, variance = self._tilts[name] = kept * tilt + side, kept**2 * variance + abs(side)
            if abs(tilt) > _CERTAIN * math.sqrt(variance):
                which = f"some values of {name!r}" if name else f"a {'high' if tilt > 0 else 'low'} action"
                self._warn("lost", f"Rounds are discarded, or fail, more often after {which}. {_ADVICE}")
        self._block.append(observed)
        if not self._marks or self._lost + len(self._block) >= 2 * self._marks[-1][0]:
            lost = self._lost + len(self._block)
            self._marks.append((lost, observed - self._start + lost))
        if len(self._block) == _BLOCK:
            rounds, latest = observed - self._start + self._lost + _BLOCK, observed - self._block[0] + _BLOCK
            # Where the policy walks into failure, their share rises. In an outage or a batch they come all together.
            marks, runs = [(self._lost, rounds - latest), *self._marks], len(set(self._block))
            risen = [
                share for mark in marks if (share := self._former_share(*mark, rounds, _BLOCK / latest)) is not None
            ]
            self._runs = self._runs + runs - 1 if risen and runs > 1 else 0
            if self._runs >= _BLOCK / 5:
                rise = f"has risen from {min(risen):.0%} to {_BLOCK / latest:.0%}, and the actions may be the cause"
                self._warn("lost", f"The share of rounds that are discarded, or fail, {rise}. {_ADVICE}")
            self._lost, self._block = self._lost + _BLOCK, []

    def _former_share(self, lost: int, earlier: int, rounds: int, now: float) -> float | None:
        """Of lost rounds among the `earlier` ones, if it has been clearly higher since then, and still is."""
        later, overall = max(rounds - earlier, 1), (self._lost + _BLOCK) / rounds
        before, since = lost / max(earlier, 1), (self._lost + _BLOCK - lost) / later
        error = math.sqrt(overall * (1 - overall) * (1 / max(earlier, 1) + 1 / later))
        return before if min(now, since) - before > max(_RISE, _CLEAR * error) else None

    def shared(self, size: float) -> None:
        self._warn(
            "shared",
            f"About {size:.0f} decisions in a row get the same loss, such as their batch's mean. That says little of "
            "each, so learning is slow. Give each decision its own loss, or make one decision for each batch.",
        )

    def _warn(self, cause: str, text: str) -> None:
        if cause not in self._told:
            self._told.add(cause)
            warn_of_data(text)
