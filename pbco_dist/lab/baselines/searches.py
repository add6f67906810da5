"""Peers that search for one setting and ignore the context: CMA-ES from `cmaes`, and Optuna's TPE.

Each plays a setting until `repeats` losses have come, and tells its library their mean.
"""

import importlib.util
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.ranges import SearchRange, log_range
from pbco_dist.core.setting import Setting
from pbco_dist.core.space import ActionSpace
from pbco_dist.core.spec import Count, Positive
from pbco_dist.core.streams import Key
from pbco_dist.learners.algorithm import Algorithm, Plan


class Cma(Algorithm):
    name: ClassVar[str] = "cma"
    takes_knobs: ClassVar[bool] = True
    repeats: Count = 1
    population: Annotated[int, Field(ge=4, le=10_000)] = 16
    width: Positive = 0.2

    def plan(self, setting: Setting) -> Plan:
        if importlib.util.find_spec("cmaes") is None:
            raise InputError("learner=cma needs the cmaes package: install this package's `bench` extra.")
        return Plan(seconds=1e-4)

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        sizes = {"repeats": SearchRange(1, 100, True, True), "population": SearchRange(6, 100, True, True)}
        return {**sizes, "width": log_range(0.03, 0.4)}

    def build(self, setting: Setting, key: Key) -> "_CmaPlayer":
        return _CmaPlayer(self, setting.space(), key.stream("learner"))


class Tpe(Algorithm):
    name: ClassVar[str] = "tpe"
    takes_knobs: ClassVar[bool] = True
    repeats: Count = 20
    trials: Count = 200

    def plan(self, setting: Setting) -> Plan:
        return Plan(seconds=2e-5 + 1e-2 * min(1 / self.repeats, self.trials / setting.horizon))

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        return {"repeats": SearchRange(1, 200, True, True), "trials": SearchRange(30, 500, True, True)}

    def build(self, setting: Setting, key: Key) -> "_TpePlayer":
        return _TpePlayer(self, setting.space(), key.stream("learner"))


class _Repeater:
    """A decision's memo is its setting's number, so that a late loss of an earlier one is left out."""

    def __init__(self, knobs: ActionSpace, repeats: int) -> None:
        self._knobs, self._repeats, self._number = knobs, repeats, 0
        self._losses: list[float] = []
        self._action: Any = None

    def _ask(self) -> Floats:
        """A point of the unit cube."""
        raise NotImplementedError

    def _tell(self, loss: float) -> None:
        raise NotImplementedError

    def act(self, x: Floats) -> Decision:
        if self._action is None:
            self._action = self._knobs.nearest(self._ask())
        return Decision(self._action, memo=self._number)

    def observe(self, decision: Decision, loss: float) -> None:
        self._losses += [loss] * (decision.memo == self._number)
        if len(self._losses) == self._repeats:
            self._tell(float(np.mean(self._losses)))
            self._number, self._losses, self._action = self._number + 1, [], None


class _CmaPlayer(_Repeater):
    def __init__(self, spec: Cma, knobs: ActionSpace, rng: np.random.Generator) -> None:
        from cmaes import CMA

        super().__init__(knobs, spec.repeats)
        size = max(len(knobs.knobs), 2)  # the library needs two, and a spare one does no harm
        self._search = CMA(
            np.full(size, 0.5), spec.width, np.tile([0.0, 1.0], (size, 1)), population_size=spec.population
        )
        self._rng, self._point = rng, np.empty(0)
        self._generation: list[tuple[Floats, float]] = []

    def _ask(self) -> Floats:
        self._search.reseed_rng(int(self._rng.integers(1 << 31)))  # a pickle leaves its own generator out
        self._point = self._search.ask()
        return self._point[: len(self._knobs.knobs)]

    def _tell(self, loss: float) -> None:
        self._generation.append((self._point, loss))
        if len(self._generation) == self._search.population_size:
            self._search.tell(self._generation)
            self._generation = []


class _TpePlayer(_Repeater):
    """After its `trials` it keeps to the best setting that it found."""

    def __init__(self, spec: Tpe, knobs: ActionSpace, rng: np.random.Generator) -> None:
        import optuna

        super().__init__(knobs, spec.repeats)
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._study = optuna.create_study(
            sampler=optuna.samplers.TPESampler(seed=int(rng.integers(1 << 31)), multivariate=True)
        )
        self._trials, self._best = spec.trials, (np.inf, np.empty(0))

    def _ask(self) -> Floats:
        if self._number >= self._trials:
            return self._best[1]
        trial = self._study.ask()
        self._point = np.array(
            [
                trial.suggest_categorical(str(place), np.linspace(0, 1, len(knob.labels)).tolist())
                if knob.labels
                else trial.suggest_float(str(place), 0, 1)
                for place, knob in enumerate(self._knobs.knobs)
            ]
        )
        return self._point

    def _tell(self, loss: float) -> None:
        if self._number < self._trials:
            self._study.tell(self._number, loss)
            self._best = min(self._best, (loss, self._point), key=lambda own: own[0])
