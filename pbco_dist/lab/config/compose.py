"""Expands a request into one plain config for each cell. Hydra only builds the configs; our driver runs them."""

import contextlib
import copy
import datetime
import functools
import inspect
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from pbco_dist.core.errors import InputError, suggest
from pbco_dist.lab.config.axes import GROUPS, MOST_CELLS, Axis, Choice, Verbatim, parse_override

_PACKAGE = Path(__file__).resolve().parents[2]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent / "conf"
_NOW = re.compile(r"\$\{now:([^{}]*)\}")
_FROM_ENVIRONMENT = re.compile(r"\$\{oc\.env:(?:[^{}]|\{[^{}]*\})*\}")

Config = dict[str, Any]


def group_options(config_dir: Path | None) -> dict[str, set[str]]:
    if config_dir and not config_dir.is_dir():
        raise InputError(f"--config-dir {config_dir}: there is no such folder.")
    options: dict[str, set[str]] = {}
    for folder in dict.fromkeys([CONF, (config_dir or CONF).resolve()]):
        for file in folder.glob("*/*.yaml"):
            if file.stem in options.setdefault(file.parent.name, set()):
                raise InputError(f"--config-dir: {file} has the name of a built-in config, which would win. Rename it.")
            options[file.parent.name].add(file.stem)
    return options


def command_axes(overrides: list[str], multirun: bool, config_dir: Path | None) -> list[Axis]:
    may_sweep = multirun or any(text.lstrip("+").startswith("sweep=") for text in overrides)
    options = group_options(config_dir)
    axes = [parse_override(text, may_sweep, options) for text in overrides]
    is_tuned = any(axis.key == "tune" and all(axis.values) for axis in axes)
    for axis in axes:
        if len(axis.values) > 1 and not may_sweep and not (axis.search and is_tuned):
            raise InputError(f"{axis.key} has several values: add -m to sweep over them.")
    return axes


def expand(axes: list[Axis], config_dir: Path | None = None) -> list[Config]:
    """Each config also holds, under `choices`, the option that it took from each group, and its tuning's `ranges`."""
    try:
        return list(_Expansion(axes, config_dir).configs())
    except (HydraException, OmegaConfBaseException, YAMLError, UnicodeError, RecursionError) as error:
        raise InputError("The config cannot be read: " + " ".join(str(error).split())[:400]) from None


class _Expansion:
    def __init__(self, axes: list[Axis], config_dir: Path | None) -> None:
        self._config_dir, self._options = config_dir, group_options(config_dir)
        self._now = datetime.datetime.now()  # one moment for the whole sweep
        self._axes = {axis.key: axis for axis in axes}
        self._typed = set(self._axes)
        if "sweep" in self._axes:
            if len(self._axes["sweep"].values) != 1:
                raise InputError("+sweep takes one name. Run sweeps one after another, or side by side.")
            params = self._composed({"sweep": self._choice("sweep", self._axes["sweep"].values[0])})[1]
            listed = (
                parse_override(f"{key}={_as_override(value)}", True, self._options) for key, value in params.items()
            )
            self._axes = {**{axis.key: axis for axis in listed}, **self._axes}

    def configs(self) -> Iterator[Config]:
        groups = {
            key: [self._choice(key, value) for value in axis.values]
            for key, axis in self._axes.items()
            if key in self._options
        }
        plain = [axis for axis in self._axes.values() if axis.key not in groups]
        known: set[str] = set()
        count = 0
        for chosen in itertools.product(*groups.values()):
            base = self._composed(dict(zip(groups, chosen, strict=True)))[0]
            keys, is_interpolated = set(_dotted_keys(base)), "${" in repr(base)
            known |= keys
            # A key such as learner.net applies to the learners that have it.
            applying = {axis.key: axis for axis in plain if axis.adds or axis.key in keys}
            applying |= {axis.key: axis for choice in chosen for axis in choice.axes}
            for values, ranges in _combinations(applying, base["tune"]):
                if (count := count + 1) > MOST_CELLS:
                    raise InputError(f"The sweep has more than {MOST_CELLS:,} cells. Split it.")
                yield {**self._with_values(base, values, is_interpolated), "ranges": ranges}
        for axis in plain if count else ():
            # A sweep's key may be left without a taker when the command line narrows its group.
            is_excused = axis.adds or (axis.key not in self._typed and axis.key.split(".")[0] in self._typed)
            if axis.key not in known and not is_excused:
                near = {key for key in known if key.split(".")[0] == axis.key.split(".")[0]} or known
                raise InputError(f"{axis.key} is not a key of this config. {suggest(axis.key, near)}")

    def _choice(self, group: str, value: Any) -> Choice:
        choice = value if isinstance(value, Choice) else Choice(value)
        is_class = isinstance(choice.option, type)
        if not is_class and not (isinstance(choice.option, str) and choice.option in self._options[group]):
            raise InputError(f"{group}={choice.option} is unknown. {suggest(str(choice.option), self._options[group])}")
        return choice

    def _composed(self, choices: dict[str, Choice]) -> tuple[Config, dict[str, Any]]:
        named = tuple(
            (group, str(choice.option)) for group, choice in choices.items() if isinstance(choice.option, str)
        )
        # A user's files may have changed since the last call.
        base, params = copy.deepcopy(
            _compose.__wrapped__(named, self._config_dir) if self._config_dir else _compose(named)
        )
        for group, choice in choices.items():
            if isinstance(choice.option, type):
                base[group], base["choices"][group] = {"_target_": choice.option}, choice.option.__name__
        return base, params

    def _with_values(self, base: Config, values: dict[str, Any], is_interpolated: bool) -> Config:
        config: Any = dict(base)  # cells share the groups that `_assign` does not touch
        is_plain = {key: _is_plain(value) for key, value in values.items()}
        _assign(config, {key: value for key, value in values.items() if is_plain[key]})
        if "${" in repr(config if is_interpolated else values):
            dated = OmegaConf.create(self._dated(config), flags={"allow_objects": True})
            config = OmegaConf.to_container(dated, resolve=True)
        for key, value in values.items():
            if key == "output" and isinstance(value, Verbatim):
                value = _FROM_ENVIRONMENT.sub(lambda found: str(OmegaConf.create([found[0]])[0]), self._dated(value))
            if not is_plain[key]:
                _assign(config, {key: str(value) if isinstance(value, Verbatim) else value})
        return config

    def _dated(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._dated(item) for key, item in value.items()}
        return (
            _NOW.sub(lambda found: self._now.strftime(found[1].strip("'\"")), value)
            if isinstance(value, str)
            else value
        )


def _combinations(axes: dict[str, Axis], tune: Any) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """A cell's values, and the ranges of its tuning. Untuned, a listed range is swept and an interval left out."""
    counts = axes["tune"].values if "tune" in axes else [tune]
    for axis in axes.values():
        if axis.search and not axis.values and not any(counts):
            raise InputError(f"{axis.key}: an interval is for tuning. Add tune=N, or list the values.")
    for count in counts:
        searched = {key: axis.search for key, axis in axes.items() if axis.search and (count or not axis.values)}
        swept = {key: axis.values for key, axis in axes.items() if key not in searched} | {"tune": [count]}
        for values in itertools.product(*swept.values()):
            yield dict(zip(swept, values, strict=True)), {key.partition(".")[2]: own for key, own in searched.items()}


def _is_plain(value: Any) -> bool:
    """Whether OmegaConf may look for interpolations in it."""
    return value is None or type(value) in (bool, int, float, str, list, dict)


@functools.lru_cache(maxsize=256)
def _compose(choices: tuple[tuple[str, str], ...], config_dir: Path | None = None) -> tuple[Config, dict[str, Any]]:
    """The config with these options, and its sweep's parameters."""
    lines = [f"{'' if key in GROUPS else '+'}{key}={_quoted(value)}" for key, value in choices]
    search = _quoted(f"file://{config_dir.resolve()}") if config_dir else ""
    with _own_hydra():
        config = compose("config", [*lines, f"hydra.searchpath=[{search}]"], return_hydra_config=True)
    base: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]))
    base["choices"] = {key: value for key, value in config.hydra.runtime.choices.items() if "/" not in key}
    sweeper: Any = OmegaConf.to_container(config.hydra.sweeper)
    return base, sweeper.get("params") or {}


@contextlib.contextmanager
def _own_hydra() -> Iterator[None]:
    """Hydra allows one instance, and the caller may be a Hydra program."""
    theirs = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = theirs


def _quoted(text: str) -> str:
    return "'" + str(text).replace("'", "\\'") + "'"


def _as_override(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else "null" if value is None else str(value)


def _dotted_keys(config: Config, prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _dotted_keys(value, f"{prefix}{key}.") if key != "choices" else ()
        elif isinstance(value, type):
            yield from (prefix + name for name in inspect.signature(value).parameters)
            yield from {"adversary.": ["adversary.noise"], "channel.": ["channel.lost"]}.get(prefix, ())
        else:
            yield f"{prefix}{key}"


def _assign(config: Config, values: dict[str, Any]) -> None:
    for key, value in values.items():
        *parents, last = key.split(".")
        node = config
        for parent in parents:
            inner = node.get(parent, {})
            if not (isinstance(inner, dict) or (inner is None and node is not config)):
                raise InputError(f"{key} is not a key: {parent} has no keys below it.")
            node[parent] = dict(inner or {})
            node = node[parent]
        if key.split(".")[0] in ("choices", "ranges") or (
            not parents and isinstance(node.get(last), dict) and not isinstance(value, dict)
        ):
            raise InputError(f"{key} cannot be set to a value.")
        node[last] = value
