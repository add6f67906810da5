"""One game: a learner acts, the action is checked and scored, and its loss is revealed when it is due.

The compiled referee plays our learners a block at a time. The Python referee plays any object with
`act` and `observe`. For the same learner they give the same numbers.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from pbco_dist._errors import InputError
from pbco_dist._jit import Floats, Ints, entry, jit
from pbco_dist._vector import add_scaled, set_scaled
from pbco_dist.game.cell import Problem
from pbco_dist.learners.algorithm import decide, observe, parameters
from pbco_dist.learners.decision import Decision
from pbco_dist.learners.learner import Learner
from pbco_dist.problem import callback
from pbco_dist.problem.losses import Shape, loss_value
from pbco_dist.problem.setting import Frame


class Score(NamedTuple):
    marks: Ints  # the recorded rounds
    recorded: Floats  # the cumulative loss at each
    position: Ints  # rounds played, and marks passed
    totals: Floats  # the cumulative loss, and the last action
    parameter_sum: Floats  # empty unless parameters are averaged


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
    score: Score,
    box: _Mailbox,
    scratch: Floats,
    draws: Floats,
    contexts: Floats,
    targets: Floats,
    noise: Floats,
    delays: Ints,
) -> bool:
    """False if an action was out of range; it is then the score's last action."""
    size = box.losses.size
    for i in range(targets.size):
        t, x = score.position[0], contexts[i]
        slot = t % size if size > 1 else 0
        action = decide(state, frame, x, draws[i], box.memos[slot])
        if not frame.low <= action <= frame.high:
            score.totals[1] = action
            return False
        if score.parameter_sum.size:
            parameters(state, scratch)
            add_scaled(score.parameter_sum, 1.0, scratch)
        loss = loss_value(shape, action, targets[i])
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


class Referee:
    def __init__(self, problem: Problem, learner: Any) -> None:
        self.learner, self._problem, self._frame = learner, problem, problem.setting.frame
        marks = problem.recorded_rounds
        averaged = problem.setting.size + 1 if problem.holdout and hasattr(learner, "weights") else 0
        self.score = Score(marks, np.zeros(len(marks)), np.zeros(2, np.int64), np.zeros(2), np.zeros(averaged))

    def play(self, contexts: Floats, targets: Floats, noise: Floats, delays: Ints) -> None:
        raise NotImplementedError

    def snapshot(self) -> dict[str, Any]:
        return {"score": {name: array.tolist() for name, array in self.score._asdict().items()}}

    def restore(self, saved: dict[str, Any]) -> None:
        for name, array in self.score._asdict().items():
            array[...] = saved["score"][name]

    def _reject(self, action: float) -> InputError:
        callback.raise_pending()
        return InputError(
            f"In round {self.score.position[0] + 1} the learner played {action}, which is not in the "
            f"action range [{self._frame.low:.6g}, {self._frame.high:.6g}]."
        )


class CompiledReferee(Referee):
    def __init__(self, problem: Problem, learner: Learner) -> None:
        super().__init__(problem, learner)
        size, setting = mailbox_size(problem), problem.setting
        floats = np.zeros((size, setting.d)), np.zeros((size, learner._plan.memo)), np.zeros(size)
        self._box = _Mailbox(*floats, np.full(size, -1), np.full(size, -1), np.full(size, -1))
        scratch, matrix = np.zeros(setting.size + 1), floats[0]
        self._fixed = (
            learner._state,
            self._frame,
            problem.stage.rules.loss.shape(),
            self.score,
            self._box,
            scratch,
        )
        # Blocks arrive read-only from Ray. They are never written, so the same machine code serves.
        self._play = entry(_play, *self._fixed, matrix, matrix, scratch, scratch, self._box.first)

    def play(self, contexts: Floats, targets: Floats, noise: Floats, delays: Ints) -> None:
        if not self._play(*self._fixed, self.learner._take_draws(len(targets)), contexts, targets, noise, delays):
            raise self._reject(self.score.totals[1])

    def snapshot(self) -> dict[str, Any]:
        box = self._box._asdict() if len(self._box.losses) > 1 else {}
        return {**super().snapshot(), "learner": self.learner._snapshot(), "mailbox": box}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.learner._restore(saved["learner"])
        for name, array in saved["mailbox"].items():
            getattr(self._box, name)[...] = array


class PythonReferee(Referee):
    def __init__(self, problem: Problem, learner: Any) -> None:
        super().__init__(problem, learner)
        self._loss = problem.stage.rules.loss.function()
        self._due: dict[int, list[tuple[Any, float]]] = defaultdict(list)
        self._record = entry(_record, self.score, 0.0, 0.0)

    def play(self, contexts: Floats, targets: Floats, noise: Floats, delays: Ints) -> None:
        learner, score, frame = self.learner, self.score, self._frame
        rounds = zip(contexts, targets.tolist(), noise.tolist(), delays.tolist(), strict=True)
        for t, (x, target, jitter, delay) in enumerate(rounds, int(score.position[0])):
            decision = learner.act(x.copy())  # a view would lead to the contexts still to come
            if not hasattr(decision, "action"):
                raise InputError(f"act() should return a pbco_dist.Decision, not a {type(decision).__name__}.")
            action = float(decision.action)
            if not frame.low <= action <= frame.high:
                raise self._reject(action)
            if score.parameter_sum.size:
                score.parameter_sum[:] += np.append(learner.weights, getattr(learner, "intercept", 0.0))
            loss = self._loss(action, target)
            if not math.isfinite(loss):
                raise InputError(f"In round {t + 1} the loss was {loss}.")
            self._record(score, action, loss)
            self._due[t + delay].append((decision, loss + jitter))
            for earlier, feedback in self._due.pop(t, ()):
                learner.observe(earlier, feedback)

    def snapshot(self) -> dict[str, Any]:
        if not isinstance(self.learner, Learner):
            return {**super().snapshot(), "pickle": cloudpickle.dumps((self.learner, self._due))}
        due = [(t, decision.to_dict(), loss) for t, items in self._due.items() for decision, loss in items]
        return {**super().snapshot(), "learner": self.learner._snapshot(), "due": due}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        # The config, never the file, decides whether there is a pickle to open.
        if not isinstance(self.learner, Learner):
            self.learner, self._due = cloudpickle.loads(saved["pickle"])
            return
        self.learner._restore(saved["learner"])
        for t, decision, loss in saved["due"]:
            self._due[t].append((Decision.from_dict(decision), loss))
