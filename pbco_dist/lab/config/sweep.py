"""Checks composed configs and turns them into cells. Nothing that passes here should fail for its settings."""

import os
import pkgutil
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import field_validator

from pbco_dist.core.action_sets import ACTION_SETS
from pbco_dist.core.errors import InputError, describe_with_place, suggest
from pbco_dist.core.losses import LOSSES
from pbco_dist.core.models import MODELS
from pbco_dist.core.ranges import SearchRange
from pbco_dist.core.spec import Count, NonNegative, Positive, Spec, Whole, choose
from pbco_dist.lab.adversaries.adversary import Rules
from pbco_dist.lab.adversaries.catalogue import ADVERSARIES
from pbco_dist.lab.adversaries.custom import CustomAdversary
from pbco_dist.lab.baselines import LEARNERS
from pbco_dist.lab.config import asynchrony
from pbco_dist.lab.config.axes import GROUPS, Axis
from pbco_dist.lab.config.compose import command_axes, expand
from pbco_dist.lab.custom.base import Custom
from pbco_dist.lab.custom.learner import CustomLearner
from pbco_dist.lab.custom.parts import CustomLoss, CustomModel
from pbco_dist.lab.games.cell import MOST_INSTANCES, Cell, Problem, Tuning
from pbco_dist.lab.games.channels import CHANNELS, CustomChannel
from pbco_dist.lab.games.clients import Clients
from pbco_dist.learners.algorithm import Algorithm
from pbco_dist.learners.catalogue import ALGORITHMS

CHOICES: dict[str, Mapping[str, Any]] = {
    "learner": LEARNERS,
    "adversary": ADVERSARIES,
    "loss": LOSSES,
    "model": MODELS,
    "action_set": ACTION_SETS,
    "channel": CHANNELS,
}
_CUSTOM: dict[str, type[Custom]] = {
    "learner": CustomLearner,
    "adversary": CustomAdversary,
    "loss": CustomLoss,
    "model": CustomModel,
    "channel": CustomChannel,
}


class _CellKeys(Spec):
    d: Count
    m: Count
    horizon: Count
    instances: Count
    seed: Whole
    delay: Whole
    delay_jitter: Whole
    holdout: Whole
    tune: Whole
    tune_instances: Count | None

    @field_validator("delay", "delay_jitter", "holdout")
    @classmethod
    def _countable(cls, value: int) -> int:
        if value > 2**61:
            raise ValueError("is too large")
        return value

    @field_validator("d", "m", "instances", "tune", "tune_instances")
    @classmethod
    def _within_reason(cls, value: int | None) -> int | None:
        if value and value > MOST_INSTANCES:
            raise ValueError(f"should be at most {MOST_INSTANCES:,}")
        return value


_CELL_KEYS = tuple(_CellKeys.model_fields)
_OWN_KEYS = {*GROUPS, *_CELL_KEYS, *Clients.model_fields, "choices", "ranges"}


class RayOptions(Spec):
    address: str | None = None


class TrackingOptions(Spec):
    enabled: bool = True
    uri: str | None = None
    experiment: str = "pbco-dist"
    timeout: Positive = 20.0


class Options(Spec):
    """The keys that all cells of a sweep share. None of them changes a number."""

    output: str | None
    workers: Whole | None
    block: Count | None
    lockstep: bool
    keep_learners: bool
    trace: Whole
    checkpoint_seconds: NonNegative
    retries: Whole
    replay: str | None
    dry_run: bool


@dataclass(frozen=True)
class Sweep:
    name: str
    cells: list[Cell]
    options: Options
    ray: RayOptions
    tracking: TrackingOptions
    code_folders: list[Path]

    @property
    def output(self) -> str:
        return self.options.output or f"results/{re.sub(r'[^A-Za-z0-9_-]+', '_', self.name)[:100]}"

    @property
    def notes(self) -> list[str]:
        by_stage = dict.fromkeys(cell.problem.stage.notes for cell in self.cells)
        return [note for notes in by_stage for note in notes]


def make_sweep(overrides: list[str], multirun: bool = False, config_dir: Path | None = None) -> Sweep:
    return sweep_of(command_axes(overrides, multirun, config_dir), config_dir)


def sweep_of(axes: list[Axis], config_dir: Path | None = None) -> Sweep:
    folders = [folder.resolve() for folder in (config_dir, Path.cwd()) if folder]
    configs = expand(axes, config_dir)
    if any(isinstance(config[group].get("_target_"), str) for config in configs for group in GROUPS):
        sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]
    if not configs:
        raise InputError("The sweep has no cells: a range or a glob is empty.")
    shared = _shared_keys(configs[0])
    name = str(shared.pop("name") or configs[0]["choices"].get("sweep") or "run")
    ray, tracking = (
        RayOptions.parse(shared.pop("ray"), "ray."),
        TrackingOptions.parse(shared.pop("tracking"), "tracking."),
    )
    tracking = tracking.model_copy(update={"uri": tracking.uri or os.environ.get("MLFLOW_TRACKING_URI") or None})
    options = Options.parse(shared)
    if options.workers == 0 and ray.address:
        raise InputError("workers=0 plays in this process, without Ray: leave ray.address out.")
    cells: dict[str, Cell] = {}
    problems: dict[str, dict[int, Problem]] = {}
    specs: dict[str, Any] = {}  # a large sweep's cells share a few
    for config in configs:
        for key, value in _shared_keys(config).items():
            if value != configs[0][key]:
                raise InputError(f"{key} is the same for a whole sweep: give it one value.")
        cell = _make_cell(config, problems, specs)
        asynchrony.require_fit_options(cell, options)
        if cell.id not in cells or cell.instances > cells[cell.id].instances:
            cells[cell.id] = cell
        if options.keep_learners and cell.problem.setting.m > 1 and not cell.problem.setting.actions:
            raise InputError("keep_learners saves only learners with m=1: set it to false.")
        if options.keep_learners and (cell.has_custom_code or cell.learner.name not in ALGORITHMS):
            raise InputError("keep_learners saves only this package's own learners and models: set it to false.")
    if all(config["tune"] for config in configs) and not any(cell.tuning for cell in cells.values()):
        raise InputError(
            "tune: no learner here has a key to search. Give a range, such as learner.KEY='interval(0,1)'."
        )
    folders += filter(None, {_folder_of(target) for cell in cells.values() for target in cell.classes})
    return Sweep(name, list(cells.values()), options, ray, tracking, folders)


def _folder_of(target: type) -> Path | None:
    """Modules beside a user's class may be its helpers."""
    file = getattr(sys.modules.get(target.__module__), "__file__", None)
    return Path(file).resolve().parent if file else None


def _shared_keys(config: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key not in _OWN_KEYS}


def _problem(config: dict[str, Any], keys: _CellKeys, specs: dict[str, Any]) -> Problem:
    adversary, loss, model, action_set, channel = (_component(group, config, specs) for group in GROUPS[1:])
    if keys.m > 1:
        _require_vectors("adversary", adversary, keys.m)
        if (model.name, action_set.name) != ("linear", "ball"):
            raise InputError(f"m={keys.m} needs model=linear and action_set=ball.")
    stage = adversary.stage(Rules(keys.d, keys.horizon, loss, model, action_set, keys.m))
    crowd = Clients.parse({key: config[key] for key in Clients.model_fields})
    late = keys.delay, keys.delay_jitter
    return asynchrony.checked(Problem(adversary, stage, keys.seed, *late, keys.holdout, channel, crowd))


def _make_cell(config: dict[str, Any], problems: dict[str, dict[int, Problem]], specs: dict[str, Any]) -> Cell:
    """`problems` are by their other keys and their seed. Those that differ only in the seed share their parts."""
    keys = _CellKeys.parse({key: config[key] for key in _CELL_KEYS})
    learner = _component("learner", config, specs)
    unrelated = "learner", "choices", "ranges", "tune", "instances", "seed"
    by_seed = problems.setdefault(repr({key: own for key, own in config.items() if key not in unrelated}), {})
    if keys.seed not in by_seed:
        twin = next(iter(by_seed.values()), None)
        by_seed[keys.seed] = replace(twin, seed=keys.seed) if twin else _problem(config, keys, specs)
    problem = by_seed[keys.seed]
    if problem.setting.actions and not learner.takes_knobs:
        able = ", ".join(name for name, own in CHOICES["learner"].items() if own.takes_knobs)
        raise InputError(
            f"learner={learner.name} takes no named knobs, as this adversary has. Use {able} or your own class."
        )
    if keys.m > 1 and not problem.setting.actions:
        _require_vectors("learner", learner, keys.m)
    tuning = _tuning(learner, problem, keys, config["ranges"]) if keys.tune else None
    cell = Cell(
        problem,
        learner.with_keys({key: own.ends[0] for key, own in tuning.ranges.items()}) if tuning else learner,
        keys.instances,
        tuning,
    )
    cell.plan()  # a learner refuses here what it cannot take
    asynchrony.require_fit_learner(cell)
    return cell


def _require_vectors(group: str, chosen: Any, m: int) -> None:
    if not chosen.takes_vectors:
        able = ", ".join(name for name, own in CHOICES[group].items() if own.takes_vectors)
        raise InputError(f"{group}={chosen.name} takes one action a round, and m={m}. Use {able} or your own class.")


def _tuning(learner: Algorithm, problem: Problem, keys: _CellKeys, given: dict[str, SearchRange]) -> Tuning | None:
    """None for a learner with nothing to search. A key that the user has set stays as it is."""
    own = {key: found for key, found in learner.search_ranges(problem.setting).items() if key not in learner.identity()}
    ranges = dict(sorted((own | given).items()))
    lowest = {key: found.ends[0] for key, found in ranges.items()}
    for key, found in ranges.items():
        if not all(isinstance(value, bool | int | float | str | None) for value in found.ends):
            raise InputError(f"learner.{key}: the choices should be numbers or text.")
        for value in found.ends:
            learner.with_keys({**lowest, key: value}).plan(problem.setting)
    instances = keys.tune_instances or learner.with_keys(lowest).trial_instances(problem.setting)
    return Tuning(learner, ranges, keys.tune, instances) if ranges else None


def _component(group: str, config: dict[str, Any], specs: dict[str, Any]) -> Any:
    keys = dict(config[group])
    if "_target_" in keys and group not in _CUSTOM:
        raise InputError(f"{group} cannot be a class. {suggest('', CHOICES[group])}")
    if "_target_" not in keys:
        if (name := f"{group}{keys}") not in specs:
            specs[name] = choose(group, CHOICES[group], keys)
        return specs[name]
    path = keys.pop("_target_")
    try:
        target = path if isinstance(path, type) else pkgutil.resolve_name(path)
    except Exception as error:
        raise InputError(
            f"{group}._target_={path}: {describe_with_place(error)}. It should be module.Class, "
            "with the module in --config-dir, in this folder or installed."
        ) from None
    if not isinstance(target, type):
        raise InputError(f"{group}._target_={path}: should be a class.")
    return _CUSTOM[group].of(target, str(keys.pop("name", config["choices"][group])), keys, f"{group}.")
