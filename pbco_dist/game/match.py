"""The learners' side of a job: every cell's games, advanced a block at a time."""

import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pbco_dist import _archive
from pbco_dist._custom import Custom
from pbco_dist._errors import InputError, describe, redact
from pbco_dist._jit import Floats, Ints
from pbco_dist._streams import Key
from pbco_dist.game.cell import Cell, Job
from pbco_dist.game.opponent import Block, Hindsight, Opponent
from pbco_dist.game.referee import CompiledReferee, PythonReferee, Referee
from pbco_dist.learners.learner import Learner
from pbco_dist.learners.library import serialise

_BLOCK_BYTES = 1 << 23
_BLOCK_SECONDS = 0.2


class Link(Protocol):
    """The way to an Opponent, here or in another process."""

    def __call__(self, method: str, *arguments: Any) -> Callable[[], Any]:
        """Start a call. The result, when called, waits for the answer."""


class InterruptedPlayError(Exception):
    """A process that the match depends on is gone. No cell is to blame."""


@dataclass
class Outcome:
    """A cell's results for a job's instances. The matrices are by instance, then by recorded round."""

    instances: range
    t: Ints
    cum_loss: Floats
    regret: Floats
    comparator_gap: Floats
    excess_risk: Floats
    learners: list[bytes] = field(default_factory=list)


@dataclass(frozen=True)
class Failure:
    cause: str
    trace: str = ""


class Match:
    def __init__(
        self,
        job: Job,
        opponent: Link,
        saved: dict[str, Any] | None = None,
        build: Callable[[Cell, Key], Any] | None = None,
    ) -> None:
        self._job, self._problem, self._opponent = job, job.problem, opponent
        self.t: int = saved["t"] if saved else 0
        self.failures: dict[str, Failure] = {}
        self._games: dict[str, list[Referee]] = {}
        self._hindsights = [Hindsight(*found) for found in saved["hindsights"]] if saved else []
        self._lockstep = job.lockstep or self._problem.adversary.is_adaptive
        self._longest = max(_BLOCK_BYTES // (8 * (self._problem.setting.d + 3) * len(job.instances)), 1)
        guess = sum(cell.plan().seconds for cell in job.cells) * len(job.instances)
        is_guess_fair = not (build or job.cells[0].has_custom_code)  # it knows nothing of calls or of users' code
        self._block = int(min(max(_BLOCK_SECONDS / guess, 1), self._longest if is_guess_fair else 16))
        for cell in job.cells:
            with self._blaming(cell.id):
                self._games[cell.id] = [self._seat(cell, instance, build) for instance in job.instances]
                for game, state in zip(self._games[cell.id], saved["games"][cell.id] if saved else (), strict=False):
                    game.restore(state)

    @property
    def is_over(self) -> bool:
        return not self._games or len(self._hindsights) == len(self._job.instances)

    def advance(self, seconds: float) -> None:
        """Play for about this long. The opponent is then at the same round, so both can be saved."""
        deadline, horizon = time.monotonic() + seconds, self._problem.setting.horizon
        coming = self._request(self.t) if self.t < horizon else None
        while coming and self._games:
            block: Block = coming()
            end = self.t + block.targets.shape[1]
            more = end < horizon and time.monotonic() < deadline
            coming = self._request(end) if more and not self._lockstep else None
            self._play(block)
            if more and self._lockstep and self._games:
                coming = self._request(end)
        while self.t == horizon and not self.is_over:
            index = len(self._hindsights)
            sums = {cell: games[index].score.parameter_sum for cell, games in self._games.items()}
            averages = {cell: total / horizon for cell, total in sums.items() if total.size}
            self._hindsights.append(self._opponent("hindsight", index, averages)())
            if time.monotonic() > deadline:
                break

    def snapshot(self) -> bytes:
        opponent = self._opponent("snapshot")
        games = {}
        for cell in list(self._games):
            with self._blaming(cell):
                games[cell] = [game.snapshot() for game in self._games[cell]]
        return _archive.pack({"t": self.t, "games": games, "hindsights": self._hindsights, "opponent": opponent()})

    def outcomes(self) -> dict[str, Outcome]:
        outcomes = {}
        for cell, games in list(self._games.items()):
            with self._blaming(cell):
                cum_loss = np.array([game.score.recorded for game in games])
                regret = cum_loss - np.array([found.best for found in self._hindsights])
                if not np.isfinite(regret).all():
                    raise InputError("The regret is not finite: a loss overflowed or was NaN.")
                outcomes[cell] = Outcome(
                    self._job.instances,
                    self._problem.recorded_rounds,
                    cum_loss,
                    regret,
                    np.array([found.gap for found in self._hindsights]),
                    np.array([found.excess_risks.get(cell, np.nan) for found in self._hindsights]),
                    [self._keep(game.learner) for game in games if self._job.keep_learners],
                )
        return outcomes

    def _seat(self, cell: Cell, instance: int, build: Callable[[Cell, Key], Any] | None) -> Referee:
        problem, key = self._problem, Key(self._problem.seed, instance)
        learner = build(cell, key) if build else cell.learner.build(problem.setting, key)
        is_compiled = isinstance(learner, Learner) and not learner._is_remote
        if is_compiled and not isinstance(problem.stage.rules.loss, Custom):
            return CompiledReferee(problem, learner)
        return PythonReferee(problem, learner)

    def _keep(self, learner: Learner) -> bytes:
        learner._encoder = self._problem.stage.encoder
        learner._count = self.t  # the compiled referee numbers no decisions
        learner._open.clear()  # their feedback was due after the last round
        return serialise(learner)

    def _request(self, start: int) -> Callable[[], Any]:
        if not self._lockstep:
            return self._opponent("commit", min(self._job.block or self._block, self._problem.setting.horizon - start))
        actions = np.array([game.score.totals[1] for game in next(iter(self._games.values()))])
        return self._opponent("commit", 1, actions if start else None)

    def _play(self, block: Block) -> None:
        started, count = time.monotonic(), block.targets.shape[1]
        for cell, games in list(self._games.items()):
            with self._blaming(cell):
                for game, *rounds in zip(games, *block, strict=True):
                    game.play(*rounds)
        self.t += count
        affordable = count * _BLOCK_SECONDS / max(time.monotonic() - started, 1e-6)
        self._block = int(min(max(affordable, 1), 4 * self._block, self._longest))

    @contextmanager
    def _blaming(self, cell: str) -> Iterator[None]:
        """An error takes this cell out of the match, and the others play on."""
        try:
            yield
        except InterruptedPlayError:
            raise
        except Exception as error:
            self._games.pop(cell, None)
            self.failures[cell] = Failure(describe(error), redact(traceback.format_exc()))


def local_link(opponent: Opponent) -> Link:
    def call(method: str, *arguments: Any) -> Callable[[], Any]:
        answer = getattr(opponent, method)(*arguments)
        return lambda: answer

    return call


def play(job: Job) -> dict[str, Outcome]:
    """Play a job to its end in this process, without Ray."""
    match = Match(job, local_link(Opponent(job.problem, job.problem.adversary.data(), job.instances)))
    match.advance(float("inf"))
    outcomes = match.outcomes()
    for failure in match.failures.values():
        raise RuntimeError(failure.trace)
    return outcomes
