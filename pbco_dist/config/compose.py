"""Expands a command line into one plain config for each cell. Hydra composes; no job is launched by it."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from pbco_dist._errors import InputError, suggest

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent / "conf"
MOST_CELLS = 100_000
GROUPS = ("learner", "adversary", "loss", "model", "action_set")
# These are taken as typed. Paths, URIs and column names are full of characters that Hydra's grammar claims.
_SINGLE_TEXT = {"output", "name", "ray.address", "tracking.uri", "tracking.experiment", "adversary.separator"}
_TEXT = _SINGLE_TEXT | {"adversary.path", "adversary.target", "adversary.drop", "adversary.categories"}


class _Verbatim(str):
    """Text in which `${` is not an interpolation."""


@dataclass(frozen=True)
class _Axis:
    key: str
    values: list[Any]
    adds: bool


def expand(overrides: list[str], multirun: bool = False, config_dir: Path | None = None) -> list[dict[str, Any]]:
    """Each config also holds, under `choices`, the option that it took from each group."""
    folders = [CONF, *([config_dir] if config_dir else [])]
    if config_dir:
        _check_folder(config_dir)
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            return list(_expand(overrides, multirun, folders))
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError("The config cannot be read: " + " ".join(str(error).split())[:400]) from None


def _check_folder(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"--config-dir {folder}: there is no such folder.")
    for file in folder.glob("*/*.yaml"):
        if (CONF / file.relative_to(folder)).exists() and folder.resolve() != CONF:
            raise InputError(f"--config-dir: {file} has the name of a built-in config, which would win. Rename it.")


def _expand(overrides: list[str], multirun: bool, folders: list[Path]) -> Iterator[dict[str, Any]]:
    options: dict[str, set[str]] = {}
    for file in itertools.chain.from_iterable(folder.glob("*/*.yaml") for folder in folders):
        options.setdefault(file.parent.name, set()).add(file.stem)
    may_sweep = multirun or any(text.lstrip("+").startswith("sweep=") for text in overrides)
    axes = {axis.key: axis for axis in (_parse(text, may_sweep, options) for text in overrides)}
    if len(axes.get("sweep", _Axis("", [0], True)).values) > 1:
        raise InputError("+sweep takes one name. Run sweeps one after another, or side by side.")
    for axis in axes.values():
        if len(axis.values) > 1 and not may_sweep:
            raise InputError(f"{axis.key} has several values: add -m to sweep over them.")

    def composed(choices: dict[str, Any]) -> Any:
        lines = [f"{'' if key in GROUPS else '+'}{key}={_quoted(value)}" for key, value in choices.items()]
        search = ",".join(_quoted(f"file://{folder.resolve()}") for folder in folders[1:])
        return compose("config", [*lines, f"hydra.searchpath=[{search}]"], return_hydra_config=True)

    typed = set(axes)
    if "sweep" in axes:
        params = OmegaConf.to_container(composed({"sweep": axes["sweep"].values[0]}).hydra.sweeper).get("params")  # type: ignore[union-attr]
        listed = (_parse(f"{key}={_as_override(value)}", True, options) for key, value in (params or {}).items())
        axes = {**{axis.key: axis for axis in listed}, **axes}
    groups = [axis for axis in axes.values() if axis.key in options]
    plain = [axis for axis in axes.values() if axis.key not in options]
    known: set[str] = set()
    count = 0
    for chosen in itertools.product(*(axis.values for axis in groups)):
        config = composed({axis.key: value for axis, value in zip(groups, chosen, strict=True)})
        base: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, [key for key in config if key != "hydra"]))
        base["choices"] = {key: value for key, value in config.hydra.runtime.choices.items() if "/" not in key}
        keys = set(_dotted_keys(base))
        known |= keys
        # A key such as learner.net applies to the learners that have it.
        applying = [axis for axis in plain if axis.adds or axis.key in keys]
        for values in itertools.product(*(axis.values for axis in applying)):
            if (count := count + 1) > MOST_CELLS:
                raise InputError(f"The sweep has more than {MOST_CELLS:,} cells. Split it.")
            yield _with_values(base, {axis.key: value for axis, value in zip(applying, values, strict=True)})
    for axis in plain:
        # A sweep's key may be left without a taker when the command line narrows its group.
        is_excused = axis.adds or (axis.key not in typed and axis.key.split(".")[0] in typed)
        if axis.key not in known and not is_excused:
            near = {key for key in known if key.split(".")[0] == axis.key.split(".")[0]} or known
            raise InputError(f"{axis.key} is not a key of this config. {suggest(axis.key, near)}")


def _quoted(text: str) -> str:
    return "'" + str(text).replace("'", "\\'") + "'"


def _as_override(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else "null" if value is None else str(value)


def _parse(text: str, may_sweep: bool, options: dict[str, set[str]]) -> _Axis:
    head, equals, raw = text.partition("=")
    key = head.lstrip("+")
    if not equals or key.startswith(("~", "hydra.")):
        raise InputError(f"{head}: an override should be key=value, with a key from --cfg.")
    if key in _TEXT and raw not in ("", "null") and raw[0] not in "'\"[":
        splits = key not in _SINGLE_TEXT and may_sweep
        if key in ("adversary.drop", "adversary.categories"):
            return _Axis(key, [raw.split(",")], head != key)
        return _Axis(key, [_Verbatim(part) for part in (raw.split(",") if splits else [raw])], head != key)
    try:
        override = OverridesParser.create().parse_override(text)
    except HydraException:
        raise InputError(f"{key}: cannot read the value. Quote it: \"{key}='...'\".") from None
    if override.is_sweep_override() and not override.is_discrete_sweep():
        raise InputError(f"{key}: list the values, as a,b,c or range(...).")
    values = list(override.sweep_iterator()) if override.is_sweep_override() else [override.value()]
    if key in options:
        for value in values:
            if not isinstance(value, str) or value not in options[key]:
                raise InputError(f"{key}={value} is unknown. {suggest(str(value), options[key])}")
    return _Axis(key, [_unquote(value) for value in values], head != key)


def _unquote(value: Any) -> Any:
    if isinstance(value, list):
        return [_unquote(item) for item in value]
    return value.text if isinstance(value, QuotedString) else value


def _dotted_keys(config: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _dotted_keys(value, f"{prefix}{key}.") if key != "choices" else ()
        else:
            yield prefix + key


def _with_values(base: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    config: Any = copy.deepcopy(base)
    _assign(config, {key: value for key, value in values.items() if not isinstance(value, _Verbatim)})
    if "${" in repr(config):
        config = OmegaConf.to_container(OmegaConf.create(config), resolve=True)
    _assign(config, {key: str(value) for key, value in values.items() if isinstance(value, _Verbatim)})
    return config


def _assign(config: dict[str, Any], values: dict[str, Any]) -> None:
    for key, value in values.items():
        *parents, last = key.split(".")
        node = config
        for parent in parents:
            node = node.setdefault(parent, {})
            if not isinstance(node, dict):
                raise InputError(f"{key} is not a key: {parent} has no keys below it.")
        node[last] = value
