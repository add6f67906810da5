"""The peer for short games: scikit-learn's Gaussian process on (context, action) → loss.

It spreads its first actions over the range. Then it plays the least of the mean loss less `optimism` deviations.
"""

import warnings
from typing import Any, ClassVar

import numpy as np

from pbco_dist.core.decision import Decision
from pbco_dist.core.jit import Floats
from pbco_dist.core.ranges import SearchRange, log_range
from pbco_dist.core.setting import Setting
from pbco_dist.core.spec import Count, NonNegative
from pbco_dist.core.streams import Key
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.learners.algorithm import Algorithm, Plan

_CANDIDATES = np.linspace(0, 1, 101)
_RETUNING = 1.6  # the losses grow by this factor between two searches for the length scales


class Gp(Algorithm):
    name: ClassVar[str] = "gp"
    optimism: NonNegative = 1.5
    spread_rounds: Count = 6
    memory: Count = 500

    def plan(self, setting: Setting) -> Plan:
        rows = min(setting.horizon, self.memory)
        return Plan(seconds=2e-3 + 5e-8 * rows**2, bytes=32 * (setting.d + 4) * rows**2)

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        return {"optimism": log_range(0.3, 4)}

    def build(self, setting: Setting, key: Key) -> "_Player":
        return _Player(self, setting)


class _Player:
    def __init__(self, spec: Gp, setting: Setting) -> None:
        from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

        self._spec, (self._low, self._high) = spec, setting.action_range
        self._rows: list[Floats] = []
        self._count = self._observed = self._tuned_at = 0
        smooth = Matern(np.append(np.ones(setting.d), 0.3), (0.03, 20.0), nu=2.5)
        self._kernel = ConstantKernel(1.0, (0.03, 20.0)) * smooth + WhiteKernel(0.1, (1e-4, 3.0))

    def act(self, x: Floats) -> Decision:
        if self._observed < self._spec.spread_rounds:
            share = (0.5 + self._count * (5**0.5 - 1) / 2) % 1
        else:
            with one_quiet_thread():
                share = self._most_hopeful(x)
        self._count += 1
        return Decision(min(self._low + share * (self._high - self._low), self._high), x)

    def observe(self, decision: Decision, loss: float) -> None:
        self._rows.append(np.append(decision.context, [(decision.action - self._low) / (self._high - self._low), loss]))
        self._observed += 1
        del self._rows[: -self._spec.memory]

    def _most_hopeful(self, x: Floats) -> float:
        rows = np.array(self._rows)
        spans = np.ptp(rows[:, :-2], axis=0)
        units = np.append(np.where(spans > 0, spans, 1.0), 1.0)
        process = self._fitted(rows[:, :-1] / units, rows[:, -1])
        points = np.column_stack([np.tile(x, (len(_CANDIDATES), 1)), _CANDIDATES]) / units
        means, deviations = process.predict(points, return_std=True)
        without_noise = np.sqrt(np.maximum(deviations**2 - self._kernel.k2.noise_level, 0))
        return float(_CANDIDATES[np.argmin(means - self._spec.optimism * without_noise)])

    def _fitted(self, points: Floats, losses: Floats) -> Any:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.gaussian_process import GaussianProcessRegressor

        is_due = self._observed >= _RETUNING * self._tuned_at
        process = GaussianProcessRegressor(self._kernel, optimizer="fmin_l_bfgs_b" if is_due else None)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # an idle feature meets its bound
            process.fit(points, (losses - losses.mean()) / (losses.std() or 1.0))
        self._kernel, self._tuned_at = process.kernel_, self._observed if is_due else self._tuned_at
        return process
