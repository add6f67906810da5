"""The random numbers of a batched learner, which plays many games at once."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pbco_dist.core.errors import InterfaceError
from pbco_dist.core.jit import Floats

_MOST_AHEAD = 1 << 18  # numbers, for all games together
# Many of these draws in one call are the same as one at a time.
_CAN_DRAW_AHEAD = frozenset({"random", "standard_normal", "standard_exponential", "integers", "choice"})
_TAKE_WHOLE_ARRAYS = frozenset({"choice", "dirichlet", "multinomial", "multivariate_normal"})


class BatchRng:
    """NumPy's `Generator` for many games. Row i of a draw is what game i would have drawn alone, from `each[i]`.

    While one kind of draw is repeated, it is drawn ahead in growing blocks, which saves a call for each game.
    """

    _is_shared = False  # whether the learner has had the generators, and so may draw from them at any time

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self._generators, self._used = list(generators), 0
        self._kind: Any = None  # the method, and then the shape and the arguments
        self._ahead: np.ndarray = np.empty(0)
        self._before: list[Any] = []

    @property
    def each(self) -> list[np.random.Generator]:
        self._put_back()
        self._is_shared = True
        return self._generators

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Floats:
        return loc + scale * self._draw("standard_normal", {}, np.broadcast(loc, scale).shape if size is None else size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Floats:
        return low + np.subtract(high, low) * self._draw(
            "random", {}, np.broadcast(low, high).shape if size is None else size
        )

    def __getattr__(self, name: str) -> Callable[..., np.ndarray]:
        if name.startswith("_") or not hasattr(np.random.Generator, name):
            raise AttributeError(name)
        if "size" not in (names := _parameters(name)):
            raise InterfaceError(f"A batched learner's rng has no {name}. rng.each is a list of each game's generator.")

        def draw(*arguments: Any, **keys: Any) -> np.ndarray:
            keys |= zip(names, arguments, strict=False)
            if (size := keys.pop("size", None)) is None and name not in _TAKE_WHOLE_ARRAYS:
                size = np.broadcast_shapes(*map(np.shape, keys.values()))
            return self._draw(name, keys, size)

        return draw

    def _draw(self, name: str, keys: dict[str, Any], size: Any) -> np.ndarray:
        shape = () if size is None else (size,) if isinstance(size, int | np.integer) else tuple(size)
        if shape[:1] != (len(self._generators),):
            raise InterfaceError(
                f"rng.{name}() was asked for the shape {shape}. Each game draws its own numbers, so a "
                f"batched learner's draws have setting.instances rows, here {len(self._generators)}."
            )
        by_game = {key for key, own in keys.items() if name not in _TAKE_WHOLE_ARRAYS and np.ndim(own)}
        if (
            self._is_shared
            or by_game
            or name not in _CAN_DRAW_AHEAD
            or keys.keys() & {"replace", "dtype", "out", "axis"}
        ):
            rows = ({key: np.broadcast_to(keys[key], shape)[row] for key in by_game} for row in range(shape[0]))
            self._put_back()
            games = zip(self._generators, rows, strict=True)
            return np.array([getattr(rng, name)(**keys | row, size=shape[1:]) for rng, row in games])
        kind = name, (shape, *((key, np.asarray(own).tolist()) for key, own in keys.items()))
        if kind != self._kind or self._used == len(self._ahead):
            count = (
                min(2 * len(self._ahead), _MOST_AHEAD // max(int(np.prod(shape)), 1) + 1) if kind == self._kind else 1
            )
            self._put_back()
            self._kind, self._before = kind, [rng.bit_generator.state for rng in self._generators] if count > 1 else []
            self._ahead = np.stack([self._one(rng, max(count, 1)) for rng in self._generators], axis=1)
        self._used += 1
        return self._ahead[self._used - 1].copy()

    def _one(self, rng: np.random.Generator, count: int) -> np.ndarray:
        name, (shape, *keys) = self._kind
        return getattr(rng, name)(**dict(keys), size=(count, *shape[1:]))

    def _put_back(self) -> None:
        """What was drawn ahead and not used."""
        if self._used < len(self._ahead):
            for rng, state in zip(self._generators, self._before, strict=True):
                rng.bit_generator.state = state
                self._one(rng, self._used)
        self._ahead, self._used = np.empty(0), 0


@functools.cache
def _parameters(method: str) -> list[str]:
    """From the first line of its docstring, as older NumPy gives no signature."""
    text = (getattr(np.random.Generator, method).__doc__ or "").strip()
    if text.startswith(f"{method}("):
        return [
            own.partition("=")[0].strip()
            for own in text.partition("(")[2].partition(")")[0].split(",")
            if own.strip() != "*"
        ]
    return [*inspect.signature(getattr(np.random.Generator, method)).parameters][1:] if text else []
