"""The actors that play a job together, reserved at once so that none can starve another."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Iterable
from typing import Any

import ray
from ray.util.placement_group import placement_group, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from pbco_dist.core.jit import kernel_digest
from pbco_dist.lab.cluster.actors import AdversaryActor, LearnerActor, ShardActor
from pbco_dist.lab.cluster.placement import Shape
from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.outcome import Status
from pbco_dist.lab.store.checkpoints import Checkpoint, Checkpoints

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
        self._reaching: list[bool] | None = None  # for each shard, whether its machine has the output
        self.saved_at = 0.0  # when the last piece of a checkpoint was stored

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

    @property
    def is_cut_off(self) -> bool:
        """Whether a shard was found not to reach the output."""
        return not all(self._reaching or ())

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

    async def hire(self) -> None:
        if self._actors:
            return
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
        await self.hire()
        saved = await asyncio.to_thread(checkpoints.read, checkpoint) if checkpoint else None
        if checkpoint and saved is None:
            return False
        self._ranges = await self.learner.open.remote(job, [data], saved, self._adversary, self._shards)
        if not checkpoint:
            return True
        shares = await self._shares(checkpoints)
        # Pieces that shards could not read pass through the driver, which also deals with damage.
        for (shard, *_), left in zip(
            shares, await _all(_load(checkpoint, checkpoints, *own) for own in shares), strict=True
        ):
            for start, stop in left:
                weights = await asyncio.to_thread(checkpoints.read_piece, checkpoint, start, stop)
                if weights is None:
                    return False
                await shard.write.remote(start, weights)
        return True

    async def save(self, name: str, job: Job, checkpoints: Checkpoints) -> tuple[Checkpoint, Status]:
        match, status = await self.learner.snapshot.remote()
        checkpoint, carrying = Checkpoint.of(name, job, status), asyncio.Lock()

        async def save_share(shard: Any, first: int, last: int, is_direct: bool) -> None:
            for start in range(first, last, _PIECE_POINTS):
                stop = min(start + _PIECE_POINTS, last)
                is_direct = is_direct and await shard.save.remote(
                    checkpoints.piece_name(checkpoint, start, stop), start, stop
                )
                if not is_direct:
                    async with carrying:  # one piece at a time in the driver's memory
                        weights = await shard.read.remote(start, stop)
                        await asyncio.to_thread(checkpoints.write_piece, checkpoint, start, weights)
                checkpoint.pieces.append((start, stop))
                self.saved_at = time.monotonic()

        await _all(save_share(*own) for own in await self._shares(checkpoints))
        checkpoint.pieces.sort()
        await asyncio.to_thread(checkpoints.write, checkpoint, match)
        return checkpoint, status

    async def _shares(self, checkpoints: Checkpoints) -> list[tuple[Any, int, int, bool]]:
        """Each shard, its range of points, and whether it reaches the output itself."""
        if self._reaching is None and self._ranges:
            with checkpoints.probe() as probe:
                self._reaching = await _all(shard.reach.remote(*probe) for shard in self._shards)
        listed = zip(self._shards, self._ranges, self._reaching or (), strict=False)
        return [(shard, first, last, is_direct) for shard, (first, last), is_direct in listed]


async def _load(
    checkpoint: Checkpoint, checkpoints: Checkpoints, shard: Any, first: int, last: int, is_direct: bool
) -> list[tuple[int, int]]:
    """Returns the pieces that the shard still needs."""
    left = []
    for start, stop in checkpoint.pieces:
        if max(first, start) < min(last, stop):
            is_direct = is_direct and await shard.load.remote(checkpoints.piece_name(checkpoint, start, stop), start)
            left += [] if is_direct else [(start, stop)]
    return left


async def _all(works: Iterable[Awaitable[Any]]) -> list[Any]:
    """As `gather`, but the first error ends the others."""
    futures = [asyncio.ensure_future(work) for work in works]
    try:
        return await asyncio.gather(*futures)
    finally:
        for future in futures:
            future.cancel()
