"""One game: a learner acts, the action is checked and scored, and its loss is revealed when it is due.

The compiled referee plays our learners a block at a time. The Python referee plays any object with
`act` and `observe`. For the same learner they give the same numbers.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.adversaries.functions import LossStream
from pbco_dist.adversaries.reaction import NO_REACTION, Reaction, answer
from pbco_dist.base import pickling
from pbco_dist.base.errors import InputError, InterfaceError
from pbco_dist.base.jit import Floats, Ints, entry, jit
from pbco_dist.base.vector import add_scaled, set_scaled
from pbco_dist.game.cell import Problem
from pbco_dist.game.vectors import VectorPlayer
from pbco_dist.learners.algorithm import decide, decide_all, observe, parameters
from pbco_dist.learners.batched import read_metrics
from pbco_dist.learners.decision import Decision
from pbco_dist.library.engine import Engine
from pbco_dist.library.learner import Learner
from pbco_dist.library.saving import serialise
from pbco_dist.problem import callback
from pbco_dist.problem.knobs import Knobs
from pbco_dist.problem.losses import Shape, loss_value
from pbco_dist.problem.setting import Frame

ACTION, LOSS, FEEDBACK = 0, -2, -1  # the columns of a block's log, which begins with all m actions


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


def out_of_range(played: int, action: Any, frame: Frame) -> InputError:
    """For the round after so many were `played`."""
    return InputError(
        f"In round {played + 1} the learner played {action}, which is not in the "
        f"action range [{frame.low:.6g}, {frame.high:.6g}]."
    )


class Referee:
    engine: Engine | None = None  # None for a learner in plain Python

    def __init__(self, problem: Problem, has_weights: bool) -> None:
        self._frame, marks = problem.setting.frame, problem.recorded_rounds.copy()  # from Ray it is read-only
        self._m = problem.setting.m
        averaged = problem.setting.size + self._m if problem.holdout and has_weights else 0
        self.score = Score(marks, np.zeros(len(marks)), np.zeros(2, np.int64), np.zeros(2), np.zeros(averaged))
        self.metrics: dict[str, list[float]] = {}  # the learner's own, at each recorded round

    def note(self, t: int, metrics: Mapping[str, float]) -> None:
        place = int(np.searchsorted(self.score.marks, t))
        for name, value in metrics.items():
            self.metrics.setdefault(name, [math.nan] * len(self.score.marks))[place] = float(value)

    def play(self, contexts: Floats, targets: Floats, noise: Floats, delays: Ints) -> Floats:
        """Returns the log: a row for each round."""
        raise NotImplementedError

    def snapshot(self) -> dict[str, Any]:
        score = {name: array.tolist() for name, array in self.score._asdict().items()}
        return {"score": score, "metrics": [*self.metrics.items()]}

    def restore(self, saved: dict[str, Any]) -> None:
        for name, array in self.score._asdict().items():
            array[...] = saved["score"][name]
        self.metrics = dict(saved.get("metrics", ()))

    def saved_learner(self, encoder: Any) -> bytes:
        """Without open decisions: their feedback was due after the last round."""
        assert self.engine
        self.engine.encoder, self.engine.count = encoder, int(self.score.position[0])  # a compiled game numbers none
        self.engine.open.clear()
        return serialise(self.engine)

    def _reject(self, action: Any) -> InputError:
        callback.raise_pending()
        return out_of_range(int(self.score.position[0]), action, self._frame)


class CompiledReferee(Referee):
    engine: Engine

    def __init__(
        self, problem: Problem, engine: Engine, reaction: Reaction = NO_REACTION, like: Referee | None = None
    ) -> None:
        """`like` referees another game of the same cell. Finding the machine code takes longer than a short game."""
        super().__init__(problem, True)
        self.engine, size, setting = engine, mailbox_size(problem), problem.setting
        floats = np.zeros((size, setting.d)), np.zeros((size, engine.plan.memo)), np.zeros(size)
        self._box = _Mailbox(*floats, np.full(size, -1), np.full(size, -1), np.full(size, -1))
        scratch, matrix, shape = np.zeros(setting.size + self._m), floats[0], problem.stage.rules.loss.shape()
        self._fixed = (engine.state, self._frame, shape, reaction, self.score, self._box, scratch)
        # Blocks arrive read-only from Ray. They are never written, so the same machine code serves.
        block = (matrix, matrix, matrix if self._m > 1 else scratch, scratch, self._box.first, matrix)
        self.loop: Any = like.loop if isinstance(like, CompiledReferee) else entry(_play, *self._fixed, *block)

    def play(self, contexts: Floats, targets: Floats, noise: Floats, delays: Ints) -> Floats:
        draws, log = self.engine.take_draws(len(targets)), np.empty((len(targets), self._m + 2))
        if not self.loop(*self._fixed, draws, contexts, targets, noise, delays, log):
            raise self._reject(self.score.totals[1])
        return log

    def snapshot(self) -> dict[str, Any]:
        box = self._box._asdict() if len(self._box.losses) > 1 else {}
        return {**super().snapshot(), "learner": self.engine.snapshot(), "mailbox": box}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.engine.restore(saved["learner"])
        for name, array in saved["mailbox"].items():
            getattr(self._box, name)[...] = array


class PythonReferee(Referee):
    def __init__(self, problem: Problem, player: Any, reaction: Reaction = NO_REACTION) -> None:
        """`player` is an engine, or any object with `act` and `observe`."""
        self.engine = player if isinstance(player, Engine) else None
        self._learner: Any = (VectorPlayer if problem.setting.m > 1 else Learner)(player) if self.engine else player
        super().__init__(problem, bool(problem.holdout) and hasattr(self._learner, "weights"))
        self._rules, self._reaction, self._d = problem.stage.rules, reaction, problem.setting.d
        self._due: dict[int, list[tuple[Any, float]]] = defaultdict(list)
        self._record, self._marks = entry(_record, self.score, 0.0, 0.0), frozenset(self.score.marks.tolist())
        self._t, self._knobs = 0, problem.setting.knobs() if problem.setting.actions else None

    @cached_property
    def _loss(self) -> Callable[[Any, Any], float]:
        each = self._rules.loss.function()
        return each if self._m == 1 else lambda actions, targets: sum(map(each, actions.tolist(), targets))

    def play(self, contexts: Floats, targets: Floats, noise: Floats, delays: Ints) -> Floats:
        log, reacts = [], self._reaction.policy.size > 0
        for x, target, jitter, delay in zip(contexts, targets.tolist(), noise.tolist(), delays.tolist(), strict=True):
            decision, action = self._act(x)
            loss = self._loss(action, answer(self._reaction, x, target, action) if reacts else target)
            log.append(self._settle(decision, action, loss, loss + jitter, delay))
        return np.array(log)

    def play_live(self, stream: LossStream, contexts: Floats, noise: Floats, delays: Ints) -> Floats:
        """Against an adversary that gives loss functions. Fills in `contexts`."""
        log = []
        for x, jitter, delay in zip(contexts, noise.tolist(), delays.tolist(), strict=True):
            x[:] = stream.begin().context
            decision, action = self._act(x)
            loss, told = stream.settle(action)
            log.append(self._settle(decision, action, loss, told + jitter, delay))
        return np.array(log)

    def saved_learner(self, encoder: Any) -> bytes:
        if self.engine:
            return super().saved_learner(encoder)
        from pbco_dist.library import auto_learner, contexts

        self._learner.open.clear()
        return auto_learner.serialise(self._learner, contexts.Contexts(self._d, encoder))

    def _act(self, x: Floats) -> tuple[Any, Any]:
        learner = self._learner
        decision = learner.act(x.copy())  # a view would lead to the contexts still to come
        if self._knobs:
            return decision, self._knob_numbers(self._knobs, decision)
        try:
            action: Any = float(decision.action) if self._m == 1 else _vector(decision.action, self._m)
        except (AttributeError, TypeError, ValueError):
            found = f"the action {decision.action!r:.60}" if hasattr(decision, "action") else type(decision).__name__
            wanted = "a pbco_dist.Decision whose action is " + ("one number" if self._m == 1 else f"{self._m} numbers")
            raise InterfaceError(f"{type(learner).__name__}.act() should return {wanted}, not {found}.") from None
        least, most = (action, action) if self._m == 1 else (action.min(), action.max())
        if not self._frame.low <= least <= most <= self._frame.high:
            raise self._reject(action)
        if self.score.parameter_sum.size:
            intercepts = np.broadcast_to(getattr(learner, "intercept", 0.0), self._m)
            self.score.parameter_sum[:] += np.append(learner.weights, intercepts)
        return decision, action

    def _knob_numbers(self, knobs: Knobs, decision: Any) -> Any:
        try:
            numbers = knobs.numbers(getattr(decision, "action", decision))
        except InputError as error:
            raise InputError(f"In round {self._t + 1}: {error}") from None
        for knob, own in zip(knobs.ordered, numbers, strict=True):
            if knob.actions.is_stepped and not knob.labels and not math.isclose(knob.actions.snapped(own), own):
                raise InputError(
                    f"In round {self._t + 1} the knob {knob.name!r} got {own}, which is none of its steps."
                )
        return np.array(numbers) if self._m > 1 else numbers[0]

    def _settle(self, decision: Any, action: Any, loss: float, told: float, delay: int) -> tuple[float, ...]:
        if not (math.isfinite(loss) and math.isfinite(told)):
            raise InputError(f"In round {self._t + 1} the loss was {told if math.isfinite(loss) else loss}.")
        self._record(self.score, action if self._m == 1 else 0.0, loss)
        self._due[self._t + delay].append((decision, told))
        for earlier, feedback in self._due.pop(self._t, ()):
            self._learner.observe(earlier, feedback)
        self._t += 1
        if self._t in self._marks:
            self.note(self._t, {name: own[0] for name, own in read_metrics(self._learner, 1).items()})
        return (action, loss, told) if self._m == 1 else (*action, loss, told)

    def snapshot(self) -> dict[str, Any]:
        if not self.engine:
            return {**super().snapshot(), "pickle": pickling.dumps((self._learner, self._due))}
        due = [(t, decision.to_dict(), loss) for t, items in self._due.items() for decision, loss in items]
        return {**super().snapshot(), "learner": self.engine.snapshot(), "due": due}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._t = int(self.score.position[0])
        # The config, never the file, decides whether there is a pickle to open.
        if not self.engine:
            self._learner, self._due = pickling.loads(saved["pickle"])
            return
        self.engine.restore(saved["learner"])
        for t, decision, loss in saved["due"]:
            self._due[t].append((Decision.from_dict(decision), loss))


def _vector(action: Any, m: int) -> Floats:
    """Read-only, as an adversary's own functions are given it."""
    vector = np.array(action, np.float64)
    if vector.shape != (m,):
        raise ValueError
    vector.flags.writeable = False
    return vector
