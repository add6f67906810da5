"""Small models of systems with several knobs. A learner is told the mean loss times a random factor.

The context's first three features are traits, each with ten levels from 0 to 1. Any further ones do not matter.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.knob_keys import described
from pbco_dist.core.space import ActionSpace
from pbco_dist.core.spec import NonNegative
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.adversary import Adversary, Rules, Stage, Stream
from pbco_dist.lab.adversaries.functions import LossStream, stage_of
from pbco_dist.lab.hindsight.yardsticks import search

_TRAITS, _LEVELS = 3, 10
SITUATIONS = np.stack(np.unravel_index(np.arange(_LEVELS**_TRAITS), (_LEVELS,) * _TRAITS), axis=1) / (_LEVELS - 1)


class System(NamedTuple):
    actions: dict[str, Any]
    loss: Callable[..., Any]  # of the three traits and of the knobs by name. It works on arrays.


def _log(low: float, high: float, **keys: Any) -> dict[str, Any]:
    return {"range": (low, high), "scale": "log", **keys}


def _by(label: Any, **values: Any) -> Any:
    return sum((label == name) * value for name, value in values.items())


def _cache(keys: Any, churn: Any, scans: Any, policy: Any, size: Any, lifetime: Any) -> Any:
    """Misses, stale answers and memory all cost. Each way of evicting suits another workload."""
    useful = size * _by(policy, lru=1 - 0.85 * scans, lfu=0.9 - 0.75 * churn, fifo=0.35)
    hits = useful / (useful + 30 * 100**keys) * lifetime / (lifetime + 4)
    return 1 - hits + 0.8 * hits * lifetime / (lifetime + 3000 / 100**churn) + size / 30_000


def _retries(distance: Any, load: Any, stakes: Any, timeout: Any, retries: Any, pause: Any) -> Any:
    """Milliseconds of waiting, and a penalty if every try fails. After too short a pause, a retry is often refused."""
    usual, penalty = 20 * 15**distance, 1000 * 10**stakes
    fails = 1 - 0.9 / (1 + (usual / timeout) ** 4)
    again = 1 - (1 - fails) * pause / (pause + 2 * 50**load)
    waits, repeats = (
        (1 - fails) * np.minimum(usual, timeout) + fails * timeout,
        fails * (1 - again**retries) / (1 - again + 1e-12),
    )
    return waits + repeats * (pause + timeout + 30) + penalty * fails * again**retries


def _training(curvature: Any, noise: Any, size: Any, optimizer: Any, rate: Any, momentum: Any, batch: Any) -> Any:
    """Hours to train a model. What matters most is one step size, which three of the knobs set together."""
    step = np.log(rate / (1 - momentum) / np.sqrt(batch) * _by(optimizer, sgd=1.0, adam=10.0)) + 3 + 4 * curvature
    steps = (1 + 8 * 30**noise / batch) * (1 + 0.15 * step**2) * (1 + 2 * (momentum - 0.5 - 0.4 * curvature) ** 2)
    return np.log1p(steps * (1 + batch / (600 - 450 * size)) * _by(optimizer, sgd=1 + curvature, adam=1.2 + 0.6 * size))


def _video(bandwidth: Any, motion: Any, jitter: Any, bitrate: Any, height: Any, buffer: Any) -> Any:
    """A blurred picture, stalls and a slow start all annoy. A tall picture needs many bits."""
    blur = 200 / height + 1 / (1 + bitrate / (height**2 * (1 + 3 * motion) / 3000))
    stalls = 1 / (1 + (1000 * 12**bandwidth / bitrate) ** (1 + buffer / (0.5 + 3 * jitter)))
    return blur + 3 * stalls + 0.015 * buffer


def _campaign(season: Any, youth: Any, margin: Any, **spent: Any) -> Any:
    """Five advertising budgets, which reach partly the same people. The loss is their cost and the missed sales."""
    search, social, video, radio, mail = (spent[name] for name in _CHANNELS)
    online = (0.5 + season) * np.sqrt(search) + 1.6 * youth * np.sqrt(social) + (0.2 + youth * season) * np.sqrt(video)
    offline = (1.3 - youth) * np.sqrt(radio) + (1.4 - season) * np.sqrt(mail)
    missed = 0.6 * np.exp(-online / 12) + 0.4 * np.exp(-offline / 8)
    return search + social + video + radio + mail + 200 * 5**margin * missed


_CHANNELS = ("search", "social", "video", "radio", "mail")
SYSTEMS = {
    "cache": System(
        {
            "policy": {"choices": ["lru", "lfu", "fifo"]},
            "size": _log(10, 100_000, integer=True),
            "lifetime": _log(1, 3600),
        },
        _cache,
    ),
    "retries": System(
        {"timeout": _log(10, 5000), "retries": {"range": (0, 6), "integer": True}, "pause": _log(1, 2000)}, _retries
    ),
    "training": System(
        {
            "optimizer": {"choices": ["sgd", "adam"]},
            "rate": _log(1e-5, 1),
            "momentum": (0, 0.98),
            "batch": {"choices": [8, 16, 32, 64, 128, 256, 512, 1024]},
        },
        _training,
    ),
    "video": System(
        {"bitrate": _log(200, 20_000), "height": {"choices": [240, 360, 480, 720, 1080, 2160]}, "buffer": (1, 30)},
        _video,
    ),
    "campaign": System(dict.fromkeys(_CHANNELS, (0, 100)), _campaign),
}


@functools.cache
def yardsticks(name: str) -> tuple[Floats, Floats]:
    """By situation: the loss of the best setting for all of them, and that of its own best, as a search finds them."""
    system, knobs = SYSTEMS[name], ActionSpace(described(SYSTEMS[name].actions))

    def losses(points: Floats) -> Floats:
        return system.loss(*SITUATIONS.T[:, :, None], **knobs.at(points))

    fixed = search(lambda points: losses(points).mean(axis=0, keepdims=True), 1, len(knobs.knobs))
    own = search(losses, len(SITUATIONS), len(knobs.knobs))
    return losses(fixed[:, None])[:, 0], losses(own[:, None])[:, 0]


class _World:
    def __init__(self, spec: "Knobbed", d: int, rng: np.random.Generator) -> None:
        self.actions, self._spec, self._d, self._rng = SYSTEMS[spec.system].actions, spec, d, rng

    def draw(self) -> tuple[int, Floats, float]:
        """The situation, the context and the random factor."""
        situation, spread = int(self._rng.integers(len(SITUATIONS))), self._spec.spread
        x = np.concatenate([SITUATIONS[situation], self._rng.random(self._d - _TRAITS)])
        return situation, x, self._rng.lognormal(-(spread**2) / 2, spread)

    def next_round(self) -> tuple[Floats, Any, Any]:
        _, x, factor = self.draw()
        loss = functools.partial(SYSTEMS[self._spec.system].loss, *x[:_TRAITS].tolist())
        return x, lambda action: loss(**action), lambda action: factor * loss(**action)


class Knobbed(Adversary):
    name: ClassVar[str] = "knobs"
    system: Literal["cache", "retries", "training", "video", "campaign"] = "cache"
    spread: NonNegative = 0.1

    @property
    def is_stationary(self) -> bool:
        return False  # `holdout` needs targets

    def label_keys(self) -> dict[str, Any]:
        return {**super().label_keys(), "system": self.system}

    def create(self, d: int, horizon: int, rng: np.random.Generator) -> _World:
        return _World(self, d, rng)

    def stage(self, rules: Rules) -> Stage:
        if rules.d < _TRAITS:
            raise InputError(f"adversary=knobs has {_TRAITS} features that matter, and d={rules.d}. Raise d.")
        return stage_of(self.create, rules, self.noise)

    def stream(self, stage: Stage, data: Any, key: Key, role: str) -> Stream:
        return LossStream(self.create, stage, key, role)

    def yardsticks(self, stage: Stage, data: Any, key: Key) -> tuple[Floats, Floats]:
        world = self.create(stage.setting.d, stage.setting.horizon, key.stream("custom"))
        situations: Ints = np.array([world.draw()[0] for _ in range(stage.setting.horizon)])
        fixed, best = yardsticks(self.system)
        return fixed[situations], best[situations]
