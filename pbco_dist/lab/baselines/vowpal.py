"""Vowpal Wabbit's two learners for continuous actions, as peers. They need the `bench` extra.

Both are given actions in [−1, 1] and losses divided by the bound C, so that one grid of settings
serves every problem. Both can subtract a running mean from the loss, which neither does itself.
"""

import importlib.util
import tempfile
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.ranges import SearchRange, log_range
from pbco_dist.core.setting import Setting
from pbco_dist.core.spec import Count, NonNegative, Positive
from pbco_dist.core.streams import Key
from pbco_dist.learners.algorithm import Algorithm, Plan


class Peer(Algorithm):
    centre_loss: bool = True

    def plan(self, setting: Setting) -> Plan:
        if importlib.util.find_spec("vowpalwabbit") is None:
            raise InputError(f"learner={self.name} needs Vowpal Wabbit: install this package's `bench` extra.")
        if not setting.is_linear:
            raise InputError(f"learner={self.name} needs model=linear.")
        return Plan(seconds=2e-5 + 1e-6 * setting.d, bytes=8 << 20)


class Cbzo(Peer):
    """`--cbzo`: Algorithm 3 without the projection."""

    name: ClassVar[str] = "vw_cbzo"
    learning_rate: Positive = 1e-3
    radius: Annotated[float, Field(gt=0, lt=1)] = 0.1

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        return {"learning_rate": log_range(1e-6, 1), "radius": log_range(0.002, 0.9)}

    def build(self, setting: Setting, key: Key) -> Any:
        return _CbzoPlayer(self, setting, key)


class Cats(Peer):
    """`--cats`: a tree of classifiers over `actions` centres, smoothed by `bandwidth`."""

    name: ClassVar[str] = "vw_cats"
    actions: Count = 16
    bandwidth: Annotated[float, Field(gt=0, lt=1)] = 0.125
    epsilon: Annotated[float, Field(gt=0, le=1)] = 0.1
    tree_rate: NonNegative = 0.0  # 0 selects --coin, which has no rate

    @property
    def is_resumable(self) -> bool:
        """With a rate, the peer's saved model lacks some of its state."""
        return not self.tree_rate

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        return {
            "actions": SearchRange(choices=(4, 8, 16, 32, 64)),
            "bandwidth": log_range(0.01, 0.6),
            "epsilon": log_range(0.005, 0.6),
            "tree_rate": SearchRange(choices=(0.0, 0.1, 0.5)),
            "centre_loss": SearchRange(choices=(True, False)),
        }

    def build(self, setting: Setting, key: Key) -> Any:
        return _CatsPlayer(self, setting, key)


class _Player:
    def __init__(self, spec: Any, setting: Setting, key: Key, arguments: str) -> None:
        self._spec, self._setting, self._rng = spec, setting, key.stream("learner")
        self._arguments = [*arguments.split(), "--quiet"]
        self._template = "| " + " ".join(f"{i}:%.7g" for i in range(setting.d))
        self._mean_loss, self._count = 0.0, 0
        self._open()

    def _open(self, *more: str) -> None:
        import vowpalwabbit

        self._workspace = vowpalwabbit.Workspace(arg_list=[*self._arguments, *more])

    def _features(self, x: Floats) -> str:
        return self._template % tuple(x.tolist())

    def _action(self, unit: float) -> float:
        low, high = self._setting.action_range
        return min(max((low + high) / 2 + unit * (high - low) / 2, low), high)

    def _centred(self, loss: float) -> float:
        cost = loss / self._setting.loss_bound - self._mean_loss
        if self._spec.centre_loss:
            self._count += 1
            self._mean_loss += cost * max(1 / self._count, 0.01)
        return cost

    def __getstate__(self) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            self._workspace.save(str(Path(folder) / "model"))
            return {**vars(self), "_workspace": (Path(folder) / "model").read_bytes()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "model").write_bytes(state["_workspace"])
            self._open("-i", str(Path(folder) / "model"), "--preserve_performance_counters")


class _CbzoPlayer(_Player):
    def __init__(self, spec: Cbzo, setting: Setting, key: Key) -> None:
        super().__init__(spec, setting, key, f"--cbzo --radius {spec.radius} -l {spec.learning_rate} -b 14")

    def act(self, x: Floats) -> Decision:
        features = self._features(x)
        left, right, _ = self._workspace.predict(features)[int(self._rng.random() < 0.5)]
        unit = (left + right) / 2
        # The label keeps the unclipped action: the peer divides by its distance from the centre.
        return Decision(self._action(unit if np.isfinite(unit) else 0.0), memo=(features, unit), probability=0.5)

    def observe(self, decision: Decision, loss: float) -> None:
        features, unit = decision.memo
        if np.isfinite(unit):  # too high a rate overflows the weights
            self._workspace.learn(f"ca {unit:.9g}:{self._centred(loss):.9g}:1 {features}")


class _CatsPlayer(_Player):
    def __init__(self, spec: Cats, setting: Setting, key: Key) -> None:
        rate = f"-l {spec.tree_rate}" if spec.tree_rate else "--coin"
        tree = f"--cats_pdf {spec.actions} --bandwidth {spec.bandwidth} --epsilon {spec.epsilon}"
        super().__init__(spec, setting, key, f"{tree} --min_value 0 --max_value 2 {rate}")

    def act(self, x: Floats) -> Decision:
        # `--cats` is `--cats_pdf` and a sampler. Sampling here keys the draws like everyone else's.
        features, rest = self._features(x), self._rng.random()
        for left, right, density in self._workspace.predict(features):
            if rest <= density * (right - left):
                break
            rest -= density * (right - left)
        played = min(left + rest / density, right)
        return Decision(self._action(played - 1), memo=(features, played, density))

    def observe(self, decision: Decision, loss: float) -> None:
        features, played, density = decision.memo
        # The tree learns best from rewards, which are negative costs, as in the peer's own tutorial.
        cost = min(self._centred(loss), 0) if self._spec.centre_loss else loss / self._setting.loss_bound - 1
        self._workspace.learn(f"ca {played:.9g}:{cost:.9g}:{density:.9g} {features}")
