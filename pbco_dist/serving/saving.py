"""A learner as bytes that hold only data, and back."""

from typing import Any

from pbco_dist import compat
from pbco_dist.core import archive
from pbco_dist.core.errors import InputError
from pbco_dist.core.protocol import Servable
from pbco_dist.features.encoder import Encoder
from pbco_dist.features.growing import Growing
from pbco_dist.learners import engine
from pbco_dist.serving.contexts import Contexts, contexts_for


def tree_of(player: Servable, contexts: Contexts) -> dict[str, Any]:
    return {**player.recipe(), **contexts.saved(), "state": player.snapshot()}


def serialise(player: Servable, contexts: Contexts) -> bytes:
    return archive.pack(tree_of(player, contexts))


def deserialise(content: bytes, what: str) -> tuple[Servable, Contexts]:
    saved = archive.unpack(content, what)
    try:
        saved = compat.saved_learner(saved)
        player: Servable
        if saved["kind"] == engine.KIND:
            player = engine.Engine.of(saved)
        else:
            from pbco_dist.learners.auto.guarded.player import GuardedPlayer

            player = GuardedPlayer.of(saved, saved["d"] or len(saved["columns"]))
        encoder = saved["encoder"] and Encoder.from_dict(saved["encoder"])
        contexts = contexts_for(player, saved["d"], encoder, Growing(saved["columns"], saved["profile"]))
        if encoder and encoder.width != contexts.d:
            raise ValueError("its columns and its weights disagree")
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"{what} is not a learner that can be loaded: {error}") from None
    return player, contexts
