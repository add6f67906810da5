"""The actors that play a job together, reserved at once so that none can starve another."""

import asyncio
import contextlib
from typing import Any

import ray
from ray.util.placement_group import placement_group, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from pbco_dist.base.jit import kernel_digest
from pbco_dist.cluster.actors import AdversaryActor, LearnerActor, ShardActor
from pbco_dist.cluster.placement import Shape
from pbco_dist.game.cell import Job
from pbco_dist.game.outcome import Status
from pbco_dist.store.checkpoints import Checkpoint, Checkpoints

_PIECE_POINTS = 1 << 22
_START_SECONDS = 5.0  # how long a dismissal waits for actors that are still starting


class Crew:
    def __init__(self, shape: Shape, is_pinned: bool, least_memory: int = 0) -> None:
        """On a single node the actors need no pinning to their reservation, and so can outlast it."""
        self.shape, self._is_pinned, self.is_placed = shape, is_pinned, False
        self._memory = shape.memory or least_memory
        self.shard_nodes: list[str] = []
        self._group: Any = None
        self._actors: list[Any] = []
        self._checks: list[Any] = []

    async def reserve(self) -> None:
        if self.is_placed:
            return
        bundle = {"CPU": self.shape.cpus, **({"memory": self._memory} if self._memory else {})}
        self._group = placement_group([bundle] * max(self.shape.shards, 1), strategy="SPREAD")
        await self._group.ready()
        self.is_placed = True

    @property
    def is_hired(self) -> bool:
        return bool(self._actors)

    def rest(self) -> None:
        """Keep the actors for later, and free their CPUs if that is possible."""
        if self._group and not self._is_pinned:
            remove_placement_group(self._group)
            self._group, self.is_placed = None, False

    async def dismiss(self) -> None:
        try:
            # An actor that is killed while it starts may print a crash dump on the user's terminal.
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(asyncio.gather(*self._checks, return_exceptions=True), _START_SECONDS)
        finally:
            for actor in self._actors:
                ray.kill(actor)
            if self._group:
                remove_placement_group(self._group)

    async def _hire(self) -> None:
        kinds = [
            (LearnerActor, 0),
            (AdversaryActor, 0),
            *((ShardActor, index) for index in range(self.shape.shards)),
        ]
        for kind, bundle in kinds:
            options = (
                {"scheduling_strategy": PlacementGroupSchedulingStrategy(self._group, bundle)}
                if self._is_pinned
                else {}
            )
            self._actors.append(kind.options(**options).remote())  # type: ignore[attr-defined]
        self.learner, self._adversary, *self._shards = self._actors
        self._checks = [actor.check.remote(kernel_digest()) for actor in self._actors]
        self.shard_nodes = (await asyncio.gather(*self._checks))[2:]

    async def open(self, job: Job, data: Any, checkpoint: Checkpoint | None, checkpoints: Checkpoints) -> bool:
        """Set the job up, from its checkpoint if it has one. False if that proves damaged."""
        if not self._actors:
            await self._hire()
        saved = await asyncio.to_thread(checkpoints.read, checkpoint) if checkpoint else None
        if checkpoint and saved is None:
            return False
        self._ranges = await self.learner.open.remote(job, [data], saved, self._adversary, self._shards)
        if not checkpoint:
            return True
        for start, stop in checkpoint.pieces:
            weights = await asyncio.to_thread(checkpoints.read_piece, checkpoint, start, stop)
            if weights is None:
                return False
            for shard, (first, last) in zip(self._shards, self._ranges, strict=False):
                if max(first, start) < min(last, stop):
                    await shard.write.remote(start, weights)
        return True

    async def save(self, name: str, job: Job, checkpoints: Checkpoints) -> tuple[Checkpoint, Status]:
        """A net's weights pass through the driver a piece at a time, as workers need not reach the output."""
        match, status = await self.learner.snapshot.remote()
        checkpoint = Checkpoint.of(name, job, status)
        for shard, (first, last) in zip(self._shards, self._ranges, strict=False):
            for start in range(first, last, _PIECE_POINTS):
                stop = min(start + _PIECE_POINTS, last)
                await asyncio.to_thread(
                    checkpoints.write_piece, checkpoint, start, await shard.read.remote(start, stop)
                )
                checkpoint.pieces.append((start, stop))
        await asyncio.to_thread(checkpoints.write, checkpoint, match)
        return checkpoint, status
