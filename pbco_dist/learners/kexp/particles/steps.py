"""A round on particles: weigh them as a net does, and renew them when too few carry the weight."""

import math
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Singles, jit
from pbco_dist.core.setting import Setting
from pbco_dist.core.streams import Key
from pbco_dist.core.vector import F32, clip, exp_single, fill, set_scaled
from pbco_dist.learners.algorithm import DENSITY, STEPS, Steps
from pbco_dist.learners.kexp import kernel
from pbco_dist.learners.kexp.part import locate_among, mass_and_moment, probe_of, shared_mass
from pbco_dist.learners.kexp.particles import cloud, moves, tiles
from pbco_dist.learners.kexp.particles.cloud import History, Points
from pbco_dist.learners.kexp.particles.moves import LEAST_SAMPLE_SIZE, RESAMPLINGS, Mover
from pbco_dist.learners.kexp.particles.tiles import TILE

_GREATEST_EXPONENT = 1e6  # far past certainty, and sums of it still fit float32


class Effort(NamedTuple):
    points: int
    moves: int  # after each resampling
    most_resamplings: float


class ParticleState(NamedTuple):
    effort: Effort
    eta: float
    epsilon: float
    points: Points
    history: History
    mover: Mover
    log_density: Floats  # of each point at the last resampling
    log_weights: Floats  # gained since
    weights: Singles
    context: Singles  # that the predictions are for
    predictions: Singles


def start(setting: Setting, effort: Effort, eta: float, epsilon: float, key: Key, width: float = 0.0) -> ParticleState:
    """`width` is that of a Gaussian prior, and 0 for the uniform one."""
    rng, count = key.stream("particles"), effort.points
    points, proposals = (
        cloud.new_points(setting.model.form(), setting.frame.reach, count, setting.size, setting.d) for _ in range(2)
    )
    drawn = (rng.normal(0, width, (count, setting.size)) if width else setting.region.sample(rng, count)).astype(F32)
    points.tiles[:] = np.pad(drawn, ((0, -count % TILE), (0, 0))).reshape(-1, TILE, setting.size).transpose(0, 2, 1)
    points.rows[:] = drawn[: len(points.rows)]
    mover = moves.new_mover(setting.region, int(rng.integers(2**63)), count, proposals, width)
    history, context = cloud.new_history(setting.horizon, setting.d), np.full(setting.d, np.nan, F32)
    return ParticleState(
        effort,
        eta,
        epsilon,
        points,
        history,
        mover,
        np.zeros(count),
        np.zeros(count),
        np.ones(count, F32),
        context,
        cloud.aligned(points.sums.size),
    )


def size_in_bytes(setting: Setting, count: int) -> int:
    return 4 * (setting.d + tiles.COLUMNS) * setting.horizon + count * (56 * setting.size + 64) + 16 * setting.size**2


@jit
def _look(state: ParticleState, x: Floats) -> None:
    for k in range(x.size):
        if state.context[k] != F32(x[k]):
            set_scaled(state.context, 1.0, x)
            cloud.predict(state.points, state.weights.size, state.context, state.predictions)
            return


@jit
def _act(state: ParticleState, x: Floats, draws: Floats, memo: Floats) -> float:
    _look(state, x)
    weights, predictions, reach = state.weights, state.predictions, state.points.reach
    if math.isnan(predictions[0]):  # a user's model has raised
        state.context[0] = math.nan
        return math.nan
    mass, moment = mass_and_moment(weights, F32(0), predictions, F32(reach))
    centre = F32(moment / mass)
    offset = predictions[locate_among(weights, draws[0] * mass)] - centre
    prediction = kernel.aim(np.float64(centre), np.float64(offset), state.epsilon, draws[1], memo)
    memo[DENSITY] = shared_mass(weights, F32(0), predictions, probe_of(reach, memo)) / mass / memo[kernel.NEAREST]
    return clip(prediction, reach)


@jit
def _observe(state: ParticleState, x: Floats, memo: Floats, loss: float) -> None:
    _look(state, x)
    history = state.history
    update = history.updates[history.length[0]]
    set_scaled(history.contexts[history.length[0]], 1.0, x)
    history.length[0] += 1
    update[tiles.SIDE], update[tiles.OFFSET] = memo[kernel.SIDE], memo[kernel.SIDE] * memo[kernel.CENTRE]
    update[tiles.CUT], update[tiles.NEAREST] = memo[kernel.CUT], memo[kernel.NEAREST]
    update[tiles.EXPONENT] = clip(-state.eta * loss / (memo[DENSITY] * memo[kernel.NEAREST]), _GREATEST_EXPONENT)
    cloud.add_update(update, state.predictions, state.log_weights)
    _weigh(state.log_weights, state.weights)
    mass, squares = mass_and_moment(state.weights, F32(0), state.weights, F32(2))
    sample_size, tallies = mass * mass / squares, state.mover.tallies
    if sample_size < tallies[LEAST_SAMPLE_SIZE]:
        tallies[LEAST_SAMPLE_SIZE] = sample_size
    if sample_size < state.weights.size / 2 and tallies[RESAMPLINGS] < state.effort.most_resamplings:
        _renew(state, mass, sample_size)


@jit
def _weigh(log_weights: Floats, weights: Singles) -> None:
    top = _largest(log_weights)
    for j in range(weights.size):
        power = F32(log_weights[j] - top)
        weights[j] = exp_single(power if power > F32(-40) else F32(-40))  # its square is still a normal number


@jit
def _largest(values: Floats) -> float:
    """Whole numbers let the loop vectorise, and any value within 1 above the largest will do."""
    top = np.int64(-(2**62))
    for j in range(values.size):
        whole = np.int64(values[j])
        top = whole if whole > top else top
    return top + 1.0


@jit
def _renew(state: ParticleState, mass: float, sample_size: float) -> None:
    for j in range(state.weights.size):
        state.log_density[j] += state.log_weights[j]
    moves.resample(state.mover, state.points, state.weights, mass, state.log_density)
    moves.fit(state.mover, sample_size)
    for _ in range(state.effort.moves):
        moves.move(state.mover, state.history, state.log_density)
    moves.settle(state.mover, state.points)
    fill(state.log_weights, 0.0)
    fill(state.weights, 1.0)
    state.context[0] = math.nan
    state.mover.tallies[RESAMPLINGS] += 1


@jit
def _parameters(state: ParticleState, out: Floats) -> None:
    fill(out, 0.0)
    mass = 0.0
    for j in range(state.weights.size):
        mass += state.weights[j]
        for k in range(out.size - 1):
            out[k] += np.float64(state.weights[j]) * state.points.tiles[j // TILE, k, j % TILE]
    set_scaled(out, 1 / mass, out)


def _arrays(state: ParticleState) -> dict[str, Any]:
    history, mover = state.history, state.mover
    past = {name: getattr(history, name)[: history.length[0]] for name in ("contexts", "updates")}
    weighed = {name: getattr(state, name) for name in ("log_density", "log_weights", "weights")}
    moving = {name: getattr(mover, name) for name in ("seed", "tallies", "covariance")}
    return {
        "length": history.length,
        **past,
        "tiles": state.points.tiles,
        "rows": state.points.rows,
        **weighed,
        **moving,
    }


def _health(state: ParticleState) -> dict[str, float]:
    tallies = state.mover.tallies.tolist()
    return {
        "resamplings": tallies[RESAMPLINGS],
        "acceptance_rate": tallies[moves.ACCEPTED] / tallies[moves.PROPOSED] if tallies[moves.PROPOSED] else math.nan,
        "least_sample_size": tallies[LEAST_SAMPLE_SIZE],
    }


def _with_room(state: ParticleState, rounds: int) -> ParticleState:
    old: Any = state.history
    if rounds + tiles.ROUNDS_AT_ONCE <= len(old.updates):
        return state
    history: Any = cloud.new_history(2 * rounds, old.contexts.shape[1])
    for new, kept in zip(history, old, strict=True):
        new[: len(kept)] = kept
    return state._replace(history=history)


STEPS[ParticleState] = Steps(_act, _observe, _parameters, _arrays, _health, _with_room)
