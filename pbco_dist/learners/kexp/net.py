"""p_t as weights on a finite net. The same steps drive a net in this process and one split into shards."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints, compiled_as, jit, jitable
from pbco_dist.core.setting import Setting
from pbco_dist.core.streams import Key
from pbco_dist.core.vector import F32, add_scaled, clip, fill, set_scaled, total
from pbco_dist.learners.algorithm import DENSITY, STEPS, Steps
from pbco_dist.learners.kexp import part as passes
from pbco_dist.learners.kexp.grid import Grid
from pbco_dist.learners.kexp.kernel import MEMO, NEAREST, aim
from pbco_dist.learners.kexp.part import EXPONENT, RESCALE, TOTAL, UPDATE, Part, pick
from pbco_dist.learners.kexp.sampled import Sampled


class NetState(NamedTuple):
    part: Any  # a Part, or an object that stands for all shards
    reach: float
    eta: float
    epsilon: float
    mass: Floats  # one number: the weights' sum
    update: Floats  # waits for the next pass over the weights
    update_context: Floats
    scratch: Floats


@dataclass(frozen=True)
class Net:
    layout: Grid | Sampled
    setting: Setting
    eta: float
    epsilon: float

    def build_part(self, key: Key, shard: int = 0, shards: int = 1) -> tuple[Part, int]:
        """One shard's part, and the index of its first point in the whole net."""
        sizes = self.layout.row_sizes()
        ends = np.cumsum(sizes)
        edges = _block_edges(ends)
        blocks = len(edges) - 1
        own = edges[blocks * shard // shards : blocks * (shard + 1) // shards + 1]
        first, stop = int(own[0]), int(own[-1])
        setting = self.setting
        part = passes.assemble(
            setting.model.form(),
            setting.frame.reach,
            setting.d,
            TOTAL / self.layout.points,
            self.layout.unit,
            *self.layout.rows(key, first, stop),
            sizes[first:stop],
            own - first,
        )
        return part, int(ends[first - 1]) if first else 0

    def start(self, key: Key) -> NetState:
        return self.state_on(self.build_part(key)[0])

    def state_on(self, part: Any) -> NetState:
        setting = self.setting
        mass, update = np.array([TOTAL]), np.zeros(UPDATE)
        return NetState(
            part,
            setting.frame.reach,
            self.eta,
            self.epsilon,
            mass,
            update,
            np.zeros(setting.d),
            np.zeros(setting.size),
        )


def _block_edges(row_ends: Ints) -> Ints:
    """Rows at which blocks of about equal size begin. They depend on the net alone."""
    blocks = 1024 if row_ends[-1] < 2**32 else 4096
    marks = np.searchsorted(row_ends, np.linspace(0, row_ends[-1], blocks + 1)[1:]) + 1
    return np.unique(np.concatenate([[0], marks])).astype(np.int64)


def _sweep(part: Any, update: Floats, old_x: Floats, x: Floats) -> None:
    part.sweep(update, old_x, x)


def _locate(part: Any, block: int, rest: float) -> float:
    return part.locate(block, rest)


def _sum_shares(part: Any, memo: Floats) -> None:
    part.sum_shares(memo)


def _sum_points(part: Any, block: int, out: Floats) -> None:
    part.sum_points(block, out)


compiled_as(_sweep, lambda kind: passes.sweep)
compiled_as(_locate, lambda kind: passes.locate)
compiled_as(_sum_shares, lambda kind: passes.sum_shares)
compiled_as(_sum_points, lambda kind: passes.sum_points)


@jitable
def _survey(state: NetState, x: Floats) -> None:
    _sweep(state.part, state.update, state.update_context, x)
    state.update[RESCALE] = 0.0
    state.mass[0] = total(state.part.mass)


@jit
def _act(state: NetState, x: Floats, draws: Floats, memo: Floats) -> float:
    _survey(state, x)
    mass = state.mass[0]
    centre = F32(total(state.part.moment) / mass)
    block, rest = pick(state.part.mass, draws[0] * mass)
    offset = F32(_locate(state.part, block, rest)) - centre
    prediction = aim(np.float64(centre), np.float64(offset), state.epsilon, draws[1], memo)
    _sum_shares(state.part, memo)
    memo[DENSITY] = total(state.part.shares) / mass / memo[NEAREST]
    return clip(prediction, state.reach)


@jit
def _observe(state: NetState, x: Floats, memo: Floats, loss: float) -> None:
    if state.update[RESCALE] != 0:
        _survey(state, x)
    set_scaled(state.update, 1.0, memo[:MEMO])
    set_scaled(state.update_context, 1.0, x)
    state.update[EXPONENT] = clip(-state.eta * loss / (memo[DENSITY] * memo[NEAREST]), 1e30)
    state.update[RESCALE] = 2.0 ** math.floor(math.log2(TOTAL / state.mass[0]))  # a power of 2 rounds nothing


@jit
def _parameters(state: NetState, out: Floats) -> None:
    if state.update[RESCALE] != 0:
        _survey(state, state.update_context)
    fill(out, 0.0)
    for block in range(state.part.mass.size):
        _sum_points(state.part, block, state.scratch)
        add_scaled(out, 1 / state.mass[0], state.scratch)


def _arrays(state: NetState) -> dict[str, Any]:
    small = {"mass": state.mass, "update": state.update, "update_context": state.update_context}
    return {**small, "weights": state.part.weights} if isinstance(state.part, Part) else small


STEPS[NetState] = Steps(_act, _observe, _parameters, _arrays)
