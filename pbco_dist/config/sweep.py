"""Checks composed configs and turns them into cells. Nothing that passes here should fail for its settings."""

import pkgutil
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import field_validator

from pbco_dist._custom import Custom
from pbco_dist._errors import InputError, describe
from pbco_dist._spec import Count, NonNegative, Positive, Spec, Whole, digest
from pbco_dist.adversaries import ADVERSARIES
from pbco_dist.adversaries.adversary import Rules
from pbco_dist.adversaries.custom import CustomAdversary
from pbco_dist.config.compose import GROUPS, expand
from pbco_dist.game.cell import Cell, Problem
from pbco_dist.learners.custom import CustomLearner
from pbco_dist.learners.library import ALGORITHMS, choose
from pbco_dist.learners.vowpal import PEERS
from pbco_dist.problem.action_sets import ACTION_SETS
from pbco_dist.problem.losses import LOSSES, CustomLoss
from pbco_dist.problem.models import MODELS, CustomModel

CHOICES: dict[str, dict[str, Any]] = {
    "learner": ALGORITHMS | PEERS,
    "adversary": ADVERSARIES,
    "loss": LOSSES,
    "model": MODELS,
    "action_set": ACTION_SETS,
}
_CUSTOM: dict[str, type[Custom]] = {
    "learner": CustomLearner,
    "adversary": CustomAdversary,
    "loss": CustomLoss,
    "model": CustomModel,
}
_MOST_DIMENSIONS = 1_000_000


class _CellKeys(Spec):
    d: Count
    horizon: Count
    instances: Count
    seed: Whole
    delay: Whole
    delay_jitter: Whole
    holdout: Whole

    @field_validator("d", "instances")
    @classmethod
    def _within_reason(cls, value: int) -> int:
        if value > _MOST_DIMENSIONS:
            raise ValueError(f"should be at most {_MOST_DIMENSIONS:,}")
        return value


class RayOptions(Spec):
    address: str | None


class TrackingOptions(Spec):
    enabled: bool = True
    uri: str | None = None
    experiment: str = "pbco-dist"
    timeout: Positive = 20.0


class Options(Spec):
    """The keys that all cells of a sweep share. None of them changes a number."""

    output: str | None
    workers: Count | None
    block: Count | None
    lockstep: bool
    keep_learners: bool
    checkpoint_seconds: NonNegative
    retries: Whole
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
    folders = [folder.resolve() for folder in (config_dir, Path.cwd()) if folder]
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]
    configs = expand(overrides, multirun, config_dir)
    if not configs:
        raise InputError("The sweep has no cells: a range is empty.")
    shared = _shared_keys(configs[0])
    name = str(shared.pop("name") or configs[0]["choices"].get("sweep") or "run")
    ray, tracking = (
        RayOptions.parse(shared.pop("ray"), "ray."),
        TrackingOptions.parse(shared.pop("tracking"), "tracking."),
    )
    options = Options.parse(shared)
    cells: dict[str, Cell] = {}
    problems: dict[str, Problem] = {}
    for config in configs:
        for key, value in _shared_keys(config).items():
            if value != configs[0][key]:
                raise InputError(f"{key} is the same for a whole sweep: give it one value.")
        cell = _make_cell(config, problems)
        if cell.id not in cells or cell.instances > cells[cell.id].instances:
            cells[cell.id] = cell
        if options.keep_learners and (cell.has_custom_code or cell.plan().start is None):
            raise InputError("keep_learners saves only this package's own learners and models: set it to false.")
    return Sweep(name, list(cells.values()), options, ray, tracking, folders)


def _shared_keys(config: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key not in {*GROUPS, *_CellKeys.model_fields, "choices"}}


def _make_cell(config: dict[str, Any], problems: dict[str, Problem]) -> Cell:
    keys = _CellKeys.parse({key: config[key] for key in _CellKeys.model_fields})
    learner = _component("learner", config)
    signature = digest(repr({key: value for key, value in config.items() if key not in ("learner", "choices")}))
    if signature not in problems:
        adversary, loss, model, action_set = (_component(group, config) for group in GROUPS[1:])
        stage = adversary.stage(Rules(keys.d, keys.horizon, loss, model, action_set))
        problems[signature] = Problem(adversary, stage, keys.seed, keys.delay, keys.delay_jitter, keys.holdout)
    cell = Cell(problems[signature], learner, keys.instances)
    cell.plan()  # a learner refuses here what it cannot take
    return cell


def _component(group: str, config: dict[str, Any]) -> Any:
    keys = dict(config[group])
    if "_target_" not in keys or group not in _CUSTOM:
        return choose(group, CHOICES[group], keys)
    path = keys.pop("_target_")
    try:
        target = pkgutil.resolve_name(path)
    except Exception as error:
        raise InputError(
            f"{group}._target_={path}: {describe(error)}. It should be module.Class, "
            "with the module in --config-dir, in this folder or installed."
        ) from None
    if not isinstance(target, type):
        raise InputError(f"{group}._target_={path}: should be a class.")
    return _CUSTOM[group].of(target, str(keys.pop("name", config["choices"][group])), keys, f"{group}.")
