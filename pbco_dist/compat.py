"""All that exists only so that programs and files of earlier releases keep working.

It works on plain data, and finds our classes by name only when an old file needs them.
"""

import contextlib
import copy
import math
import pkgutil
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Pickles name the module of each class and function in them. The longest former name that fits is taken.
_MOVED = {
    "_archive": "core.archive",
    "_custom": "lab.custom.base",
    "_errors": "core.errors",
    "_streams": "core.streams",
    "analysis.policy": "serving.explanation",
    "base": "core",
    "base.custom": "lab.custom.base",
    "game": "lab.games",
    "learners.auto.distance:Law": "compat:_Tuple",
    "learners.auto.fitting:Parts": "compat:_Parts",
    "learners.auto.kernels": "learners.auto.compiled",
    "learners.auto.kernels:Doubts": "learners.auto.compiled:Uncertainty",
    "learners.auto.menu:Menu": "learners.auto.categorical:CategoricalModel",
    "learners.auto.model:Baseline": "learners.auto.belief:Baseline",
    "learners.auto.model:Model": "compat:_Tuple",
    "learners.auto.player:Player": "learners.auto.playing:AutoPlayer",
    "learners.auto.player:Settings": "compat:_Settings",
    "learners.auto.shape": "regression.shape",
    "learners.batched": "lab.custom.batch_rng",
    "learners.checks": "lab.games.conformance",
    "learners.custom": "lab.custom.learner",
    "learners.decision": "core.decision",
    "learners.learner": "serving.learner",
    "learners.library": "serving.making",
    "learners.library:deserialise": "serving.learner:from_bytes",
    "library": "serving",
    "library.auto_learner": "serving.learner",
    "library.auto_learner:AutoLearner": "serving.learner:Learner",
    "library.checks": "lab.games.conformance",
    "library.estimate": "offpolicy.estimate",
    "logs": "offpolicy",
    "problem": "core",
    "problem.actions:Actions": "compat:_Fields",
    "problem.knobs:Knob": "compat:_Tuple",
    "problem.knobs:Knobs": "compat:_Knobs",
    "problem.losses:CustomLoss": "lab.custom.parts:CustomLoss",
    "problem.models:CustomModel": "lab.custom.parts:CustomModel",
    "results": "lab.store",
    "results.store": "lab.store.loading",
    "simulation": "lab.simulation",
    "tables": "features",
    "tracking.model": "serving.mlflow_model",
    **{name: f"lab.{name}" for name in ("adversaries", "analysis", "store", "tracking")},
    **{f"learners.{name}": f"lab.baselines.{name}" for name in ("auto_each", "boosted", "gp", "searches", "vowpal")},
}
# The hash of a notebook's class has the modules of the names that it uses, and stored cells are found by that hash.
_HASHED_HOMES = {
    "CellError": "simulation",
    "DataWarning": "base.errors",
    "Decision": "learners.decision",
    "InputError": "base.errors",
    "Learner": "library.learner",
    "check_learner": "library.checks",
    "explain": "analysis.policy",
    "load": "store.loading",
    "load_learner": "library.making",
    "log_model": "tracking.model",
    "make_learner": "library.making",
    "open_results": "analysis.results",
    "simulate": "simulation",
}
DECISION_DEFAULTS = {"chosen": None, "run": ""}
# Runs in MLflow's database lacked the tag that the saved view selects by.
TAG_OLD_RUNS = (
    "INSERT OR IGNORE INTO tags (key, value, run_uuid) "
    "SELECT 'pbco.version', 'current', run_uuid FROM tags WHERE key = 'pbco.cell'"
)


def _ours(name: str) -> Any:
    return pkgutil.resolve_name(f"pbco_dist.{name}")


class _FormerModules:
    """Python asks this last, so only for modules that no longer exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, former = name.partition(".")
        folders = (old.partition(":")[0] for old in _MOVED)
        is_former = package == "pbco_dist" and any(f"{former}.".startswith(f"{old}.") for old in folders)
        return ModuleSpec(name, self, is_package=True) if is_former else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        def find(attribute: str) -> Any:
            name = f"{module.__name__.partition('.')[2]}:{attribute}"
            fitting = [old for old in _MOVED if name == old or name.startswith((f"{old}.", f"{old}:"))]
            if attribute.startswith("__") or not fitting:
                raise AttributeError(f"module {module.__name__!r} has no attribute {attribute!r}")
            return _ours(_MOVED[old := max(fitting, key=len)] + name.removeprefix(old))

        vars(module)["__getattr__"] = find


def keep_former_names() -> None:
    sys.meta_path.append(_FormerModules())  # type: ignore[arg-type]


def hashed_home(module: Any, name: str) -> Any:
    is_public = isinstance(module, str) and module.startswith("pbco_dist.") and name in _HASHED_HOMES
    return f"pbco_dist.{_HASHED_HOMES[name]}" if is_public else module


class _Tuple:
    def __new__(cls, *fields: Any) -> Any:
        return fields


class _Fields:
    """Takes the attributes of an object whose class is gone."""


class _Parts:
    def __new__(cls, *switches: bool) -> Any:
        return _ours("learners.auto.method:Parts")(*switches[:5])


_SETTINGS = "action_range initial is_log is_integer failure_loss parts horizon step choices specification"


class _Settings:
    def __new__(cls, *fields: Any) -> Any:
        return _ours("learners.auto.state:Options")(**_options(dict(zip(_SETTINGS.split(), fields, strict=False))))


class _Knobs:
    """Peers kept the action space. This one turns into today's."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        description = []
        for (actions, _initial, name, labels, is_whole), _ in state["_given"]:
            fields = vars(actions)
            keys = {"range": fields["range"], "scale": "log" if fields["is_log"] else "linear", "step": fields["_step"]}
            if fields["levels"] is not None:
                keys = {"choices": fields["levels"].tolist(), "integer": is_whole}
            description.append((name, {"choices": labels} if labels else {k: v for k, v in keys.items() if v}))
        space = _ours("core.space:space_of")(description)
        self.__class__, self.__dict__ = type(space), vars(space)


def _options(settings: dict[str, Any]) -> dict[str, Any]:
    """auto described one unnamed knob by fields of its own."""
    keys = {name: settings.get(name) for name in ("initial", "step", "choices")}
    keys |= {"range": tuple(settings["action_range"]), "integer": settings["is_integer"] or None}
    keys |= {"scale": "log" if settings["is_log"] else None}
    knobs = settings.get("specification") or [("", {key: value for key, value in keys.items() if value is not None})]
    return {"knobs": knobs, **{name: settings.get(name) for name in ("failure_loss", "parts", "horizon")}}


def saved_learner(tree: dict[str, Any]) -> dict[str, Any]:
    if "setting" in tree:
        return {"d": tree["setting"]["d"], "columns": [], "profile": None, **tree}
    if "settings" not in tree:
        return tree
    options, switches = _options(tree["settings"]), _ours("learners.auto.method:Parts")._fields
    options["knobs"] = _ours("core.choices:as_literal")(options["knobs"])
    options["parts"] = {name: is_on for name, is_on in options["parts"].items() if name in switches}
    return {"profile": None, **tree, "options": options, "state": {"fitted": tree.get("fitted", ()), **tree["state"]}}


def auto_state(state: dict[str, Any]) -> dict[str, Any]:
    if "retired" in state:
        return state
    levels = [state.get("levels", ()), *state.get("later_levels", ())]
    state = {
        "sharing": 1.0,
        "fitted": (),
        "logged_levels": levels,
        "retired": None,
        "pending": (),
        "has_forgotten": False,
        **state,
    }
    state["cusum"] = state["unease"]
    state["level"] = 0.0 if math.isnan(state["level"]) else state["level"]
    if "model" in state:  # revision 2. Its policy is kept as it is, and has no doubts until the next refit.
        model = state["model"]
        (knots, ideal, log_scale, _, forest, constants), baseline, shape = model[0][:6], model[2], model[3]
        state["belief"] = [(knots, ideal, log_scale, forest, *constants), baseline, shape, None, 0.0, *model[4:10]]
    if "belief" in state:
        state["chain"] = [{"belief": state["belief"]}]
    if "process" in state:
        contexts, is_label, actions, *rest = state["process"]
        state["process"] = contexts, is_label, actions.reshape(len(actions), -1), *rest
    return state


def checkpoint(saved: dict[str, Any]) -> dict[str, Any]:
    games = {
        cell: [{"metrics": (), **game, "score": {"traffic": math.nan, **game["score"]}} for game in listed]
        for cell, listed in saved["games"].items()
    }
    return {**saved, "games": games}


_NO_TALLY = {"tally": (math.nan, math.nan, 0), "moments": (), "copies": []}  # its traffic was not counted


def python_game(saved: dict[str, Any]) -> dict[str, Any]:
    waiting = [(due, place, made, loss, 0) for place, (due, made, loss) in enumerate(saved.get("due", ()), -1 << 40)]
    return {**_NO_TALLY, "waiting": waiting, **saved}


def pickled_game(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """It had a player, and by round the decisions that were due, each with a bare loss or a record."""
    if len(parts) > 2:
        return parts
    due = [(t, made, getattr(told, "loss", told)) for t, own in parts[1].items() for made, told in own]
    return parts[0], python_game({"due": due})["waiting"], [], []


def compiled_game(saved: dict[str, Any], t: int) -> dict[str, Any]:
    """Its mailbox was a ring, with a list of slots for each round."""
    import numpy as np

    if not (box := saved.get("mailbox")):
        return saved
    slots: list[int] = []
    when, size = list[tuple[int, int, int]](), len(box["losses"])
    for due in range(t, t + size):
        slot = box["first"][due % size]
        while slot >= 0:
            when.append((due, len(slots) - size, 0))
            slots.append(slot)
            slot = box["following"][slot]
    waiting = {name: box[name][slots] for name in ("contexts", "memos", "losses")} | {"when": np.array(when)}
    return {**_NO_TALLY, "moments": 0.0, "waiting": waiting}


def answer_last_round(saved: dict[str, Any], opponent: Any) -> None:
    """A checkpoint could be from between a round and an adaptive adversary's hearing of it."""
    import numpy as np

    streams, (games,) = saved["opponent"]["streams"], saved["games"].values()
    if len(saved["opponent"]["actions"]) < saved["t"] * len(streams):
        actions = [game["score"]["totals"][1] for game in games]
        for stream, state, action in zip(opponent.streams, streams, actions, strict=True):
            if "context" in state:
                _ours("lab.adversaries.reaction:answer")(stream.reaction, np.array(state["context"]), 0.0, action)
        opponent.hear(np.array(actions)[:, None])


_LATER_KEYS = {"m": 1, "clients": 1, "sync": 1, "merge": "server", "clock": "rounds", "client_rates": 1.0}
_LATER_KEYS |= {"client_skew": 0.0, "client_dropout": 0.0}


def part(record: dict[str, Any], table: Any) -> tuple[dict[str, Any], Any]:
    """Of a store. Its record lacked `seconds` and some keys, and its results their columns."""
    if "channel" in record["config"]:
        return record, table
    lacking = {key: value for key, value in _LATER_KEYS.items() if key not in record["config"]}
    for key, value in (lacking | {"channel": "plain", "channel.lost": 0.0}).items():
        table = table.append_column(key, [[value] * len(table)]) if "horizon" in table.column_names else table
    config = {**record["config"], **lacking, "channel": {"name": "plain", "lost": 0.0}}
    return {"seconds": math.nan, **record, "config": config}, table


class Hooks:
    """A class from before `metrics` was a hook may have such a method of its own. It then plays as it did."""

    def __init__(self, is_new: bool) -> None:
        self._is_new, self._is_tried = is_new, is_new
        self.warnings: list[str] = []

    def metrics(self, learner: Any, read: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        if self.warnings:
            return {}
        if not self._is_tried:  # on a copy, as a method of its own may change it
            self._is_tried = True
            with contextlib.suppress(Exception):
                learner = copy.deepcopy(learner)
        try:
            return read(learner)
        except Exception as error:
            if self._is_new:
                raise
            reason = str(error).rstrip(".") if isinstance(error, ValueError) else repr(error)
            self.warnings.append(
                f"Warning: metrics() is taken for the class's own method, and is not recorded: {reason}."
            )
            return {}


def why_not_batched(name: str, try_a_round: Callable[[int | None], None], games: int) -> str:
    """A class from before `batched` was a hook may have such a flag. It then plays one game, and cannot play more."""
    try:
        try_a_round(games)
    except Exception as error:
        with contextlib.suppress(Exception):
            try_a_round(None)
            return f"Warning: {name}.batched is taken for a flag of its own, as a batch of games fails: {error!r:.200}."
    return ""
