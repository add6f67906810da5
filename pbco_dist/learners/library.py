"""Making, saving and loading learners outside a sweep."""

import os
from pathlib import Path
from typing import Any

from pbco_dist import _archive
from pbco_dist._errors import InputError, format_bytes, suggest
from pbco_dist._spec import Count, Positive, Spec, Whole
from pbco_dist._streams import Key
from pbco_dist.learners.algorithm import Algorithm
from pbco_dist.learners.flaxman import Flaxman
from pbco_dist.learners.kexp import Kexp
from pbco_dist.learners.learner import Learner
from pbco_dist.learners.newton import Newton
from pbco_dist.learners.ogd import Ogd
from pbco_dist.learners.optpbco import OptPbco
from pbco_dist.learners.zero import Zero
from pbco_dist.problem.action_sets import ACTION_SETS, Region
from pbco_dist.problem.losses import LOSSES
from pbco_dist.problem.models import MODELS
from pbco_dist.problem.setting import Frame, Setting

ALGORITHMS: dict[str, type[Algorithm]] = {spec.name: spec for spec in (Zero, Ogd, Flaxman, Kexp, OptPbco, Newton)}


class _Arguments(Spec):
    d: Count
    horizon: Count | None
    seed: Whole
    action_range: tuple[float, float]
    context_norm: Positive


def choose(group: str, choices: dict[str, Any], value: str | dict[str, Any]) -> Any:
    """The settings that a name, or a mapping with `name` and keys, stands for."""
    keys = dict(value) if isinstance(value, dict) else {"name": value}
    name = str(keys.pop("name", ""))
    if name not in choices:
        raise InputError(f"{group}={name} is unknown. {suggest(name, choices)}")
    return choices[name].parse(keys, f"{group}.")


def make_learner(
    name: str,
    d: int,
    horizon: int | None = None,
    seed: int = 0,
    action_range: tuple[float, float] = (-1.0, 1.0),
    *,
    loss: str | dict[str, Any] = "squared",
    model: str | dict[str, Any] = "linear",
    action_set: str | dict[str, Any] = "ball",
    context_norm: float = 1.0,
    **options: Any,
) -> Learner:
    """A learner for contexts of `d` numbers and actions in `action_range`.

    `newton` needs nothing more. The paper's learners derive their parameters from `horizon`, the
    kind of `loss`, the `model`, the `action_set` and `context_norm`, a bound on ‖x‖. `options`
    are the keys of the learner's config, such as `eta_scale`.

    >>> learner = make_learner("newton", d=1, action_range=(0.0, 100.0))
    >>> for step in range(2000):
    ...     size = step % 7
    ...     decision = learner.act([size])
    ...     learner.observe(decision, abs(decision.action - (10 + 5 * size)))
    >>> round(learner.predict([4]))
    30
    """
    algorithm = choose("learner", ALGORITHMS, {**options, "name": name})
    given = _Arguments.parse(
        {"d": d, "horizon": horizon, "seed": seed, "action_range": action_range, "context_norm": context_norm}
    )
    if given.horizon is None and not isinstance(algorithm, Newton | Zero):
        raise InputError(f"{name} sets its parameters from the number of rounds: pass horizon=...")
    chosen_model = choose("model", MODELS, model)
    setting = Setting.derive(
        given.d,
        given.horizon or 1,
        choose("action_set", ACTION_SETS, action_set).region(chosen_model.size(given.d), 1.0),
        chosen_model,
        choose("loss", LOSSES, loss),
        context_norm=given.context_norm,
        action_range=given.action_range,
    )
    _require_room(algorithm, setting)
    return Learner(algorithm, setting, Key(given.seed, 0))


def _require_room(algorithm: Algorithm, setting: Setting) -> None:
    import psutil

    plan, available = algorithm.plan(setting), psutil.virtual_memory().available
    if (plan.shards or 1) > 1:
        raise InputError("shards need Ray, and so a sweep: leave the option out.")
    if plan.bytes > available:
        raise InputError(
            f"This {algorithm.name} needs {format_bytes(plan.bytes)}, and {format_bytes(available)} is available."
        )


def load_learner(path: str | os.PathLike[str]) -> Learner:
    """Continue a saved learner exactly. The file holds data only, and no code is run from it."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the learner {path}: {error.strerror}.") from None
    return deserialise(content, str(path))


def serialise(learner: Learner) -> bytes:
    setting = learner._setting
    return _archive.pack(
        {
            "kind": "learner",
            "algorithm": learner._algorithm.config(),
            "setting": {**vars(setting), "model": setting.model.config()},
            "key": learner._key,
            "encoder": learner._encoder and learner._encoder.to_dict(),
            "state": learner._snapshot(),
        }
    )


def deserialise(content: bytes, what: str) -> Learner:
    tree = _archive.unpack(content, what)
    try:
        saved = tree["setting"]
        parts = {
            "region": Region(*saved["region"]),
            "frame": Frame(*saved["frame"]),
            "model": choose("model", MODELS, saved["model"]),
        }
        algorithm, setting = choose("learner", ALGORITHMS, tree["algorithm"]), Setting(**{**saved, **parts})
        if setting.size != setting.model.size(setting.d):
            raise ValueError("its sizes disagree")
        _require_room(algorithm, setting)
        learner = Learner(algorithm, setting, Key(*tree["key"]))
        learner._restore(tree["state"])
        if tree["encoder"]:
            from pbco_dist.tables.encoder import Encoder

            learner._encoder = Encoder.from_dict(tree["encoder"])
            if learner._encoder.width != setting.d:
                raise ValueError("its columns and its weights disagree")
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{what} is not a learner that can be loaded: {error}") from None
    return learner
