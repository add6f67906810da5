"""The referee's loop in machine code, for our learners against targets. It gives the numbers that Python's would."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.core import callback
from pbco_dist.core.jit import Floats, Ints, entry, jit
from pbco_dist.core.losses import Shape, loss_value
from pbco_dist.core.setting import Frame
from pbco_dist.core.space import out_of_range
from pbco_dist.core.vector import add_scaled, set_scaled
from pbco_dist.lab.adversaries.adversary import Stream
from pbco_dist.lab.adversaries.reaction import NO_REACTION, Reaction, answer
from pbco_dist.lab.games.cell import Problem
from pbco_dist.lab.games.opponent import Block
from pbco_dist.lab.games.referee import Referee, in_round
from pbco_dist.lab.games.score import ACTION, FEEDBACK, LOSS, Score
from pbco_dist.learners.algorithm import decide, decide_all, observe, parameters
from pbco_dist.learners.engine import Engine


class _Mailbox(NamedTuple):
    """Feedback that is not due yet. Round t uses slot t mod size, and slots due together form a list."""

    contexts: Floats
    memos: Floats
    losses: Floats
    first: Ints  # by the round at which they are due, mod size
    last: Ints
    following: Ints


@jit
def _record(score: Score, action: float, loss: float) -> None:
    score.totals[0] += loss
    score.totals[1] = action
    score.position[0] += 1
    if score.position[0] == score.marks[score.position[1]]:
        score.recorded[score.position[1]] = score.totals[0]
        score.position[1] += 1


@jit
def _post(box: _Mailbox, t: int, delay: int, x: Floats, loss: float) -> None:
    slot, due = t % box.losses.size, (t + delay) % box.losses.size
    set_scaled(box.contexts[slot], 1.0, x)
    box.losses[slot], box.following[slot] = loss, -1
    if box.first[due] < 0:
        box.first[due] = slot
    else:
        box.following[box.last[due]] = slot
    box.last[due] = slot


@jit
def _play(
    state: Any,
    frame: Frame,
    shape: Shape,
    reaction: Reaction,
    score: Score,
    box: _Mailbox,
    scratch: Floats,
    draws: Floats,
    contexts: Floats,
    targets: Floats,
    noise: Floats,
    delays: Ints,
    log: Floats,
) -> bool:
    """False if an action was out of range; it is then the score's last action."""
    size = box.losses.size
    for i in range(len(targets)):
        t, x = score.position[0], contexts[i]
        slot = t % size if size > 1 else 0
        if targets.ndim == 1:  # decided when this is compiled
            action = decide(state, frame, x, draws[i], box.memos[slot])
            loss = loss_value(
                shape, action, answer(reaction, x, targets[i], action) if reaction.policy.size else targets[i]
            )
            log[i, ACTION] = action
        else:
            decide_all(state, frame, x, draws[i], box.memos[slot], log[i, :LOSS])
            action, loss = frame.centre, 0.0
            for k in range(targets.shape[1]):
                action = action if frame.low <= log[i, k] <= frame.high else log[i, k]
                loss += loss_value(shape, log[i, k], targets[i, k])
        if not frame.low <= action <= frame.high:
            score.totals[1] = action
            return False
        if score.parameter_sum.size:
            parameters(state, scratch)
            add_scaled(score.parameter_sum, 1.0, scratch)
        log[i, LOSS], log[i, FEEDBACK] = loss, loss + noise[i]
        _record(score, action, loss)
        if size == 1:
            observe(state, x, box.memos[0], loss + noise[i])
            continue
        if delays[i] < size:  # else it is due after the last round
            _post(box, t, delays[i], x, loss + noise[i])
        due, box.first[slot] = box.first[slot], -1
        while due >= 0:
            observe(state, box.contexts[due], box.memos[due], box.losses[due])
            due = box.following[due]
    return True


def mailbox_size(problem: Problem) -> int:
    return min(problem.delay + problem.delay_jitter, problem.setting.horizon) + 1


class CompiledReferee(Referee):
    player: Engine

    def __init__(
        self, problem: Problem, engine: Engine, place: int = 0, streams: Sequence[Stream] = (), like: Any = None
    ) -> None:
        """`like` referees another game of the same cell. Finding the machine code takes longer than a short game."""
        super().__init__(problem, engine, place, streams)
        size, setting, score = mailbox_size(problem), problem.setting, self.cards[0].score
        floats = np.zeros((size, setting.d)), np.zeros((size, engine.plan.memo)), np.zeros(size)
        self._box = _Mailbox(*floats, np.full(size, -1), np.full(size, -1), np.full(size, -1))
        scratch, matrix, shape = np.zeros(setting.size + setting.m), floats[0], problem.stage.rules.loss.shape()
        reaction = streams[place].reaction if streams else NO_REACTION
        self._fixed = (engine.state, setting.frame, shape, reaction, score, self._box, scratch)
        # Blocks arrive read-only from Ray. They are never written, so the same machine code serves.
        block = (matrix, matrix, matrix if setting.m > 1 else scratch, scratch, self._box.first, matrix)
        self.loop: Any = like.loop if like else entry(_play, *self._fixed, *block)

    def play(self, block: Block) -> Floats:
        count, score = block.noise.shape[1], self.cards[0].score
        log = np.empty((1, count, self._problem.setting.m + 2))
        if not self.loop(*self._fixed, self.player.take_draws(count), *(part[self._games] for part in block), log[0]):
            callback.raise_pending()
            raise in_round(score.position[0], out_of_range(score.totals[1], self._problem.setting.action_range))
        self.player.count += count
        return log

    def _saved(self) -> dict[str, Any]:
        return {"learner": self.player.snapshot(), "mailbox": self._box._asdict() if len(self._box.losses) > 1 else {}}

    def _resume(self, saved: dict[str, Any]) -> None:
        self.player.restore(saved["learner"])
        self.player.count = int(self.cards[0].score.position[0])
        for name, array in saved["mailbox"].items():
            getattr(self._box, name)[...] = array
