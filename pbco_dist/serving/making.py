"""Making and loading learners outside a sweep."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pbco_dist.core.action_sets import ACTION_SETS
from pbco_dist.core.archive import is_database
from pbco_dist.core.errors import InputError, redact
from pbco_dist.core.knob_keys import KEYS_OF_A_KNOB, Description, described, unnamed
from pbco_dist.core.losses import LOSSES
from pbco_dist.core.models import MODELS
from pbco_dist.core.setting import Setting
from pbco_dist.core.spec import Count, Positive, Spec, Whole, choose
from pbco_dist.core.streams import Key
from pbco_dist.learners.catalogue import ALGORITHMS
from pbco_dist.learners.engine import Engine
from pbco_dist.serving.contexts import Contexts, Vectors
from pbco_dist.serving.learner import Learner, from_bytes

_USUAL_RANGE = (-1.0, 1.0)


class _Arguments(Spec):
    d: Count | None
    horizon: Count | None
    seed: Whole
    action_range: tuple[float, float]
    context_norm: Positive


class _Seed(Spec):
    seed: Whole | None


def make_learner(
    name: str,
    d: int | None = None,
    horizon: int | None = None,
    seed: int = 0,
    action_range: tuple[float, float] = _USUAL_RANGE,
    *,
    actions: Mapping[str, Any] | None = None,
    loss: str | dict[str, Any] = "squared",
    model: str | dict[str, Any] = "linear",
    action_set: str | dict[str, Any] = "ball",
    context_norm: float = 1.0,
    default: Any = None,
    control: float | None = None,
    limits: Mapping[str, float] | None = None,
    rules: Sequence[str] | None = None,
    background: bool = False,
    **options: Any,
) -> Learner:
    """A learner for your own program. `auto` needs only `action_range` or `actions`, and `newton` also `d`.

    Args:
        name: `auto`, `thompson`, `newton`, one of the paper's (`ogd`, `kexp`, `optpbco`, `flaxman` and `zero`), or
            `blocked_ogd`, `smooth_igw`, `residual` or `bandit_newton`.
        d: How many numbers a context has. If you leave it out, auto takes each context as a dict.
        horizon: How many rounds you expect. The paper's learners need it. Up to 500, auto uses its model for short
            games.
        seed: Of the learner's random draws.
        action_range: The lowest and the highest action.
        actions: For auto, named knobs instead of one number. Each name has `(low, high)`, or a dict with `range` or
            `choices`, and perhaps `scale`, `integer`, `step`, `initial` and `when`. An action is then a dict.
        loss: The kind of loss, from which the paper's learners take bounds on it and on its slope.
        model: How their parameters and a context make an action.
        action_set: The parameters that they may use. Like the last two it is a name, or a dict with `name` and keys.
        context_norm: A bound on a context's length, for the paper's learners.
        default: For auto, the action that is played today. It starts there, and falls back to it if it does worse.
        control: The least share of the rounds that play the default, which measures the gain. It is 0.05 unless given.
        limits: For auto, the most that the mean of each other outcome may be, by name. `observe` takes the outcomes.
        rules: For auto, conditions on the knobs and the context that no action may break, such as `"a * b <= 4096"`.
        background: Whether auto refits in a thread of its own, and not in `act`. A seed then no longer fixes its play.
        **options: The keys of the learner's config, such as `eta_scale`. For auto with one action, they include a
            knob's: `choices`, `scale`, `integer`, `step` and `initial`.

    Examples:
        >>> learner = make_learner("newton", d=1, action_range=(0.0, 100.0))
        >>> for step in range(2000):
        ...     size = step % 7
        ...     decision = learner.act([size])
        ...     learner.observe(decision, abs(decision.action - (10 + 5 * size)))
        >>> round(learner.predict([4]))
        30
    """
    given = _Arguments.parse(
        {"d": d, "horizon": horizon, "seed": seed, "action_range": action_range, "context_norm": context_norm}
    )
    guards = {"default": default, "control": control, "limits": limits, "rules": rules}
    if name == "auto":
        description = _description(actions, None if action_range is _USUAL_RANGE else given.action_range, options)
        auto = choose("learner", ALGORITHMS, {**options, "name": name})
        player = auto.guarded(description, Key(given.seed, 0), given.horizon, given.d, **guards)
        return _in_background(Learner(player, Contexts(given.d)), background)
    algorithm = choose("learner", ALGORITHMS, {**options, "name": name})
    if actions is not None:
        raise InputError(f"{name} plays one number. Only auto takes actions=...")
    for key in (key for key, value in (guards | {"background": background or None}).items() if value is not None):
        raise InputError(f"Only auto takes {key}=..., and {name} does not.")
    if given.d is None:
        raise InputError(f"{name} needs the number of features: pass d=...")
    if given.horizon is None and algorithm.needs_horizon:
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
    return Learner(Engine.here(algorithm, setting, Key(given.seed, 0)), Vectors(given.d))


def _in_background(learner: Learner, is_wanted: bool) -> Learner:
    if not is_wanted:
        return learner
    from pbco_dist.serving.shared import in_memory

    return in_memory(learner)


def _description(actions: Any, action_range: Any, options: dict[str, Any]) -> Description:
    """Takes the keys of an unnamed knob out of the `options`."""
    keys = {key: options.pop(key) for key in KEYS_OF_A_KNOB if key in options}
    if actions is None:
        is_implied = keys.get("choices") is not None and action_range in (None, _USUAL_RANGE)
        return unnamed(None if is_implied else action_range or _USUAL_RANGE, **keys)
    for key in (*keys, *["action_range"] * (action_range is not None)):
        raise InputError(f"With actions=..., leave out {key}: each knob has its own, in its entry of the dict.")
    return described(actions)


def load_learner(path: str | os.PathLike[str], seed: int | None = None, *, background: bool = False) -> Learner:
    """Continue a saved learner exactly. The file holds data only, and no code is run from it.

    Args:
        path: A file that `Learner.save` wrote.
        seed: With one, it is a copy that explores on its own. The saved learner can observe its decisions.
        background: As for `make_learner`.
    """
    seed = _Seed.parse({"seed": seed}).seed
    if is_database(Path(path)):
        raise InputError(f"{path} is a database, and not a file that `save` wrote. Use open_learner.")
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(redact(f"Cannot read the learner {path}: {error.strerror}.")) from None
    return _in_background(from_bytes(content, redact(str(path)), seed), background)
