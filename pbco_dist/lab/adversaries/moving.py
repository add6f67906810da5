"""An optimum that moves. Regret is still against the best fixed w, so it can be negative."""

from typing import ClassVar

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.core.spec import Count
from pbco_dist.lab.adversaries.realizable import Realizable, RealizableStream


class _SwitchingStream(RealizableStream):
    def targets(self, contexts: Floats) -> Floats:
        position = (self.t + np.arange(len(contexts))) * self.spec.phases / self.setting.horizon
        phases = position.astype(int)
        targets = np.empty((len(contexts), *self.setting.action_shape))
        for phase in np.unique(phases):
            rows = phases == phase
            targets[rows] = self.phase_targets(int(phase), contexts[rows], position[rows] - phase)
        return targets

    def phase_targets(self, phase: int, contexts: Floats, progress: Floats) -> Floats:
        return self.setting.predict_all(self.nth_optimum(phase), contexts)


class _DriftingStream(_SwitchingStream):
    def phase_targets(self, phase: int, contexts: Floats, progress: Floats) -> Floats:
        start, end = (self.setting.predict_all(self.nth_optimum(index), contexts) for index in (phase, phase + 1))
        return start + (progress * (end - start).T).T


class Switching(Realizable):
    """The horizon has `phases` equal parts, each with a w* of its own."""

    name: ClassVar[str] = "switching"
    stream_class: ClassVar[type[RealizableStream]] = _SwitchingStream
    phases: Count = 4

    @property
    def is_stationary(self) -> bool:
        return False


class Drifting(Switching):
    """In each phase the target glides from one w*'s prediction to the next one's."""

    name: ClassVar[str] = "drifting"
    stream_class: ClassVar[type[RealizableStream]] = _DriftingStream
    phases: Count = 2
