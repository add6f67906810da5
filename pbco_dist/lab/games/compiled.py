"""The referee's loop in machine code, for our learners against targets. It gives the numbers that Python's would."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pbco_dist import compat
from pbco_dist.core import callback
from pbco_dist.core.jit import Floats, Ints, entry, jit
from pbco_dist.core.losses import Shape, loss_value
from pbco_dist.core.setting import Frame
from pbco_dist.core.space import out_of_range
from pbco_dist.core.vector import add_scaled, set_scaled
from pbco_dist.lab.adversaries.adversary import Stream
from pbco_dist.lab.adversaries.reaction import Reaction, answer
from pbco_dist.lab.games.cell import Problem
from pbco_dist.lab.games.channels import NEVER, ByLoss, delay_by_loss
from pbco_dist.lab.games.clients import LEARNT, MESSAGES, SENT, STALENESS, Tally, average, restore_copies, saved_copies
from pbco_dist.lab.games.mailbox import Mailbox, collect, post
from pbco_dist.lab.games.opponent import Block
from pbco_dist.lab.games.referee import BaseReferee, in_round
from pbco_dist.lab.games.score import ACTION, FEEDBACK, LOSS, Score
from pbco_dist.learners.algorithm import decide, decide_all, observe, parameters, rehearse
from pbco_dist.learners.engine import Engine

LARGEST_COPY = 1 << 15  # bytes. The loop moves a client's whole copy in and out in each round.


class _Post(NamedTuple):
    """All that a round's end needs, if losses may come late."""

    horizon: int
    learns_every: int  # of a client's rounds
    has_server: bool
    mean_delay: float  # of `by_loss`
    moments: Floats
    tally: Tally
    packed: Ints  # the bytes of the state's arrays
    copies: Ints  # of those, for each client and last for the server; none without clients
    spare: Floats  # a memo, and then draws


@jit
def _move(target: Ints, source: Ints) -> None:
    for i in range(source.size):
        target[i] = source[i]


@jit
def _record(score: Score, office: _Post | None, action: float, loss: float) -> None:
    score.totals[0] += loss
    score.totals[1] = action
    score.position[0] += 1
    if score.position[0] == score.marks[score.position[1]]:
        score.recorded[score.position[1]] = score.totals[0]
        if office is not None:
            row, totals = score.traffic[score.position[1]], office.tally.totals
            row[0], row[1], row[2] = (
                totals[STALENESS] / score.position[0],
                totals[SENT] - totals[LEARNT],
                totals[MESSAGES],
            )
        score.position[1] += 1


@jit
def _after(state: Any, office: _Post, box: Mailbox, t: int, client: int, delay: int, x: Floats, loss: float) -> None:
    """As `Exchange.after`. The round's memo is in the first free slot."""
    totals, known, rounds = office.tally
    if office.mean_delay:
        more = delay_by_loss(office.mean_delay, office.moments, loss)
        delay += more * (delay != NEVER)
    totals[STALENESS] += totals[SENT] - known[client]
    totals[SENT] += delay != NEVER
    if delay != NEVER and t + delay < office.horizon:
        set_scaled(box.contexts[box.heads[-1]], 1.0, x)
        box.losses[box.heads[-1]] = loss
        post(box.links, box.heads, t + delay, t, client)
    rounds[client] += 1
    if rounds[client] % office.learns_every == 0:
        if office.has_server:
            _move(office.packed, office.copies[-1])
        slot = collect(box.links, box.heads, t, client)
        while slot >= 0:
            if office.has_server:
                rehearse(state, box.contexts[slot], office.spare, box.memos.shape[1])
            observe(state, box.contexts[slot], box.memos[slot], box.losses[slot])
            totals[LEARNT] += 1
            known[client] += 1
            slot = collect(box.links, box.heads, t, client)
        if office.has_server:
            _move(office.copies[-1], office.packed)
            known[client] = totals[LEARNT]
        totals[MESSAGES] += office.has_server or not len(office.copies)
    if len(office.copies):
        _move(office.copies[client], office.packed)


@jit
def _play(
    state: Any,
    frame: Frame,
    shape: Shape,
    reaction: Reaction | None,
    score: Score,
    office: _Post | None,
    scratch: Floats,
    box: Mailbox,
    draws: Floats,
    contexts: Floats,
    targets: Floats,
    noise: Floats,
    delays: Ints,
    clients: Ints,
    log: Floats,
) -> int:
    """How many rounds it played until the mailbox was full. −1 if an action, the score's last, was out of range.

    Without an `office` each loss comes at once. The code for that, or for a `reaction`, is left out if it is None.
    """
    for i in range(len(targets)):
        if box.heads[-1] < 0:
            return i
        x, memo = contexts[i], box.memos[box.heads[-1]]
        if office is not None and len(office.copies):
            _move(office.packed, office.copies[clients[i]])
        if targets.ndim == 1:  # decided when this is compiled
            action = decide(state, frame, x, draws[i], memo)
            loss = loss_value(
                shape, action, targets[i] if reaction is None else answer(reaction, x, targets[i], action)
            )
            log[i, ACTION] = action
        else:
            decide_all(state, frame, x, draws[i], memo, log[i, :LOSS])
            action, loss = frame.centre, 0.0
            for k in range(targets.shape[1]):
                action = action if frame.low <= log[i, k] <= frame.high else log[i, k]
                loss += loss_value(shape, log[i, k], targets[i, k])
        if not frame.low <= action <= frame.high:
            score.totals[1] = action
            return -1
        if score.parameter_sum.size:
            parameters(state, scratch)
            add_scaled(score.parameter_sum, 1.0, scratch)
        log[i, LOSS], log[i, FEEDBACK] = loss, loss + noise[i]
        if office is not None:
            _after(state, office, box, score.position[0], clients[i], delays[i], x, loss + noise[i])
        else:
            observe(state, x, memo, loss + noise[i])
        _record(score, office, action, loss)
    return len(targets)


def _arrays_of(state: Any) -> list[np.ndarray]:
    if isinstance(state, tuple):
        return [array for part in state for array in _arrays_of(part)]
    return [state] if isinstance(state, np.ndarray) else []


def _packed(state: Any) -> tuple[Any, Ints]:
    """The same state, with all its arrays in one."""
    whole, used = np.zeros(sum(-(-array.nbytes // 8) for array in _arrays_of(state)), np.int64), [0]

    def moved(part: Any) -> Any:
        if not isinstance(part, np.ndarray):
            return type(part)._make(map(moved, part)) if hasattr(part, "_fields") else part
        view = np.ndarray(part.shape, part.dtype, whole, 8 * used[0])
        view[...], used[0] = part, used[0] - (-part.nbytes // 8)
        return view

    return moved(state), whole


def has_small_copies(engine: Engine) -> bool:
    return engine.plan.bytes <= LARGEST_COPY and sum(own.nbytes for own in _arrays_of(engine.state)) <= LARGEST_COPY


class CompiledReferee(BaseReferee):
    player: Engine

    def __init__(
        self, problem: Problem, engine: Engine, place: int = 0, streams: Sequence[Stream] = (), like: Any = None
    ) -> None:
        """`like` referees another game of the same cell. Finding the machine code takes longer than a short game."""
        super().__init__(problem, engine, place)
        setting, crowd, plan, packed = problem.setting, problem.crowd, engine.plan, np.zeros(0, np.int64)
        if crowd.has_copies:
            engine.state, packed = _packed(engine.state)
        self._box = Mailbox.of(64 if problem.is_asynchronous else 1, crowd.clients, setting.d, plan.memo)
        self._home = 0 if crowd.period else crowd.clients
        self._active: int | None = None
        self._office = _Post(
            setting.horizon,
            1 if crowd.period else crowd.sync,
            crowd.has_copies and not crowd.period,
            problem.channel.mean if isinstance(problem.channel, ByLoss) else 0.0,
            np.zeros(3),
            Tally.of(crowd.clients),
            packed,
            np.tile(packed, ((crowd.clients + 1) * crowd.has_copies, 1)),
            np.zeros(plan.memo + plan.draws),
        )
        scratch, matrix, shape = (
            np.zeros(setting.size + setting.m),
            self._box.contexts,
            problem.stage.rules.loss.shape(),
        )
        reaction = streams[place].reaction if streams else None
        office = self._office if problem.is_asynchronous else None
        self._fixed = (engine.state, setting.frame, shape, reaction, self.cards[0].score, office, scratch)
        # Blocks arrive read-only from Ray. They are never written, so the same machine code serves.
        block = (matrix, matrix, matrix if setting.m > 1 else scratch, scratch, packed, packed, matrix)
        self.loop: Any = like.loop if like else entry(_play, *self._fixed, self._box, *block)

    def play(self, block: Block) -> Floats:
        count, score, period = block.noise.shape[1], self.cards[0].score, self._problem.crowd.period
        log = np.empty((1, count, self._problem.setting.m + 2))
        parts, done = (self.player.take_draws(count), *(part[self._games] for part in block), log[0]), 0
        while done < count:
            stop = min(count, done + period - int(score.position[0]) % period) if period else count
            self._switch(self._home)
            self._active = None  # the loop keeps the copies up to date, and leaves any one as the state
            if (played := self.loop(*self._fixed, self._box, *(part[done:stop] for part in parts))) < 0:
                callback.raise_pending()
                raise in_round(score.position[0], out_of_range(score.totals[1], self._problem.setting.action_range))
            if (done := done + played) < stop:
                self._box = self._box.with_more(len(self._box.losses))
            elif period and score.position[0] % period == 0:
                average(self.player, self._office.tally, self._switch)
                if score.marks[score.position[1] - 1] == score.position[0]:
                    score.traffic[score.position[1] - 1] = self._office.tally.traffic(score.position[0])
        self._switch(self._home)
        self.player.count += count
        return log

    def _switch(self, client: int) -> None:
        """Make this client's copy the player's state."""
        packed, copies = self._office.packed, self._office.copies
        if len(copies):
            if self._active is not None:
                copies[self._active] = packed
            packed[:], self._active = copies[client], client

    def _saved(self) -> dict[str, Any]:
        office, saved = self._office, {"learner": self.player.snapshot()}
        if not self._problem.is_asynchronous:
            return saved | {"mailbox": {}}
        saved["learner"]["arrays"] = self.player.copied_arrays()
        copies = saved_copies(self.player, len(office.copies), self._switch, self._home)
        return saved | {
            "waiting": self._box.waiting(),
            "tally": office.tally,
            "moments": office.moments,
            "copies": copies,
        }

    def _resume(self, saved: dict[str, Any]) -> None:
        self.player.restore(saved["learner"])
        self.player.count = t = int(self.cards[0].score.position[0])
        if self._problem.is_asynchronous:
            saved = compat.compiled_game(saved, t)
            self._box, self._office.moments[:] = self._box.holding(saved["waiting"]), saved["moments"]
            self._office.tally.restore(saved["tally"])
            restore_copies(self.player, saved["copies"], self._switch, self._home)
