"""An engine as bytes that hold only data, and back."""

from pbco_dist.base import archive
from pbco_dist.base.errors import InputError, format_bytes
from pbco_dist.base.spec import choose
from pbco_dist.base.streams import Key
from pbco_dist.learners.algorithm import Algorithm
from pbco_dist.learners.catalogue import ALGORITHMS
from pbco_dist.library.engine import Engine
from pbco_dist.problem.action_sets import Region
from pbco_dist.problem.models import MODELS
from pbco_dist.problem.setting import Frame, Setting
from pbco_dist.tables.encoder import Encoder


def require_room(algorithm: Algorithm, setting: Setting) -> None:
    import psutil

    plan, available = algorithm.plan(setting), psutil.virtual_memory().available
    if (plan.shards or 1) > 1:
        raise InputError("shards need Ray, and so a sweep: leave the option out.")
    if plan.bytes > available:
        raise InputError(
            f"This {algorithm.name} needs {format_bytes(plan.bytes)}, and {format_bytes(available)} is available."
        )


def serialise(engine: Engine) -> bytes:
    setting = engine.setting
    return archive.pack(
        {
            "kind": "learner",
            "algorithm": engine.algorithm.config(),
            "setting": {**vars(setting), "model": setting.model.config()},
            "key": engine.key,
            "encoder": engine.encoder and engine.encoder.to_dict(),
            "state": engine.snapshot(),
        }
    )


def deserialise(content: bytes, what: str) -> Engine:
    tree = archive.unpack(content, what)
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
        require_room(algorithm, setting)
        engine = Engine(algorithm, setting, Key(*tree["key"]))
        engine.restore(tree["state"])
        if tree["encoder"]:
            engine.encoder = Encoder.from_dict(tree["encoder"])
            if engine.encoder.width != setting.d:
                raise ValueError("its columns and its weights disagree")
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{what} is not a learner that can be loaded: {error}") from None
    return engine
