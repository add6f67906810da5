"""What passes between a game's clients and its learner, in Python. mailbox.py is the compiled form."""

import heapq
from collections.abc import Iterator
from typing import Any

from pbco_dist.core.protocol import Feedback, Player
from pbco_dist.lab.games.channels import NEVER
from pbco_dist.lab.games.clients import LEARNT, MESSAGES, SENT, STALENESS, Clients, Tally, average

Letter = tuple[
    int, int, Any, Feedback
]  # the round in which it is due, its own round, the decision, and what came of it


class Exchange:
    def __init__(self, player: Player, crowd: Clients, horizon: int) -> None:
        self.player, self._horizon, self._period = player, horizon, crowd.period
        self._learns_every, self.tally = 1 if crowd.period else crowd.sync, Tally.of(crowd.clients)
        self.letters: list[list[Letter]] = [[] for _ in range(crowd.clients)]  # a heap for each client
        # Each client's copy of the learner, and last the server's own. Where they average, the first stands for all.
        self.copies = [player.copy() for _ in range(crowd.clients * crowd.has_copies)]
        self.copies += [player.current] * crowd.has_copies
        self._active, self.home = crowd.clients, 0 if crowd.period else crowd.clients
        self.rest()

    def switch(self, client: int) -> None:
        if self.copies and client != self._active:
            self.copies[self._active] = self.player.current
            self.player.current, self._active = self.copies[client], client

    def rest(self) -> None:
        """The player becomes the learner that the results are about."""
        self.switch(self.home)

    def after(self, t: int, client: int, delay: int, decision: Any, feedback: Feedback) -> None:
        """The end of round t, which this client has played."""
        totals, known, rounds = self.tally
        totals[STALENESS] += totals[SENT] - known[client]
        totals[SENT] += delay != NEVER
        if delay != NEVER and t + delay < self._horizon:
            heapq.heappush(self.letters[client], (t + delay, t, decision, feedback))
        rounds[client] += 1
        if rounds[client] % self._learns_every == 0:
            self._sync(t, client)
        if self._period and (t + 1) % self._period == 0:
            average(self.player, self.tally, self.switch)

    def arrived(self, t: int, client: int) -> Iterator[tuple[Any, Feedback]]:
        letters = self.letters[client]
        while letters and letters[0][0] <= t:
            yield heapq.heappop(letters)[2:]

    def _sync(self, t: int, client: int) -> None:
        totals, known, _ = self.tally
        has_server = bool(self.copies) and not self._period
        if has_server:
            self.rest()
        for decision, feedback in self.arrived(t, client):
            (self.player.take if has_server else self.player.learn)(decision, feedback)
            totals[LEARNT] += 1
            known[client] += 1
        if has_server:
            self.copies[client], known[client] = self.player.copy(), totals[LEARNT]
        totals[MESSAGES] += not self._period

    def traffic(self, rounds: int) -> Any:
        return self.tally.traffic(rounds)

    def waiting(self) -> list[tuple[Any, ...]]:
        """Each letter with its bare loss, and then its client and its outcomes."""
        return [
            (*letter[:3], letter[3].loss, client, *letter[3].outcomes)
            for client, own in enumerate(self.letters)
            for letter in own
        ]

    def resume(self, waiting: list[Any], copies: list[Any]) -> None:
        """The player must be as it was at rest."""
        self.copies = copies
        if copies:
            copies[self._active] = self.player.current
        for due, t, decision, loss, client, *outcomes in waiting:
            heapq.heappush(self.letters[client], (due, t, decision, Feedback(loss, None, outcomes)))
