"""Cuts the work that remains into jobs of a useful size. Ray decides where they run."""

from dataclasses import dataclass

from pbco_dist._errors import InputError
from pbco_dist.cluster.placement import SMALL_BYTES, Node, Shape, instance_bytes, shape_of
from pbco_dist.config.sweep import Options
from pbco_dist.game.cell import Cell, Job, stretches
from pbco_dist.results.checkpoints import Checkpoint

_JOB_SECONDS = 2.0  # long against a job's overhead, and short against the end of a sweep
_MOST_CELLS, _MOST_INSTANCES = 16, 64
CALL_SECONDS = 5e-4


@dataclass
class Task:
    job: Job
    shape: Shape
    checkpoint: Checkpoint | None = None
    failures: int = 0  # of processes, since the last checkpoint


def round_seconds(cell: Cell) -> float:
    """A rough cost in core-seconds of one instance's round, the adversary's side included."""
    problem = cell.problem
    solving = 0.0 if problem.stage.best_loss is not None else 5e-6
    lockstep = 1e-5 + CALL_SECONDS / min(cell.instances, _MOST_INSTANCES) if problem.adversary.is_adaptive else 0.0
    return cell.plan().seconds + 2e-8 + 3e-9 * problem.setting.d + solving + lockstep


def make_tasks(
    missing: dict[Cell, set[int]], checkpoints: list[Checkpoint], nodes: list[Node], options: Options
) -> list[Task]:
    """Games in progress first, and then the longest, so that the sweep does not end on one."""
    shapes = {cell: shape_of(cell, nodes) for cell in missing}
    if options.keep_learners and any(shape.shards for shape in shapes.values()):
        raise InputError("keep_learners cannot save a sharded net, which no process holds whole: set it to false.")
    left, by_id = (
        {cell: set(instances) for cell, instances in missing.items()},
        {cell.id: cell for cell in missing},
    )

    def task(cells: list[Cell], instances: range, checkpoint: Checkpoint | None = None) -> Task:
        job = Job(tuple(cells), instances, options.block, options.lockstep, options.keep_learners)
        return Task(job, shapes[cells[0]], checkpoint)

    resumed = []
    for checkpoint in checkpoints:
        cells = [by_id[name] for name in checkpoint.cells if name in by_id]
        cells = [cell for cell in cells if left[cell].issuperset(checkpoint.instances)]
        if cells and all(bool(shapes[cell].shards) == bool(checkpoint.pieces) for cell in cells):
            resumed.append(task(cells, checkpoint.instances, checkpoint))
            for cell in cells:
                left[cell] -= set(checkpoint.instances)

    tables: dict[object, list[Cell]] = {}
    for cell, instances in left.items():
        # A user's code may take its process down, so it shares one with nobody.
        shares = shapes[cell] == Shape(0, 1.0, 0) and not cell.has_custom_code
        shares = shares and not cell.problem.adversary.is_adaptive and instance_bytes(cell) < SMALL_BYTES / _MOST_CELLS
        tables.setdefault((cell.problem.id, frozenset(instances)) if shares else cell, []).append(cell)
    fresh = [
        task(cells, instances)
        for table in tables.values()
        for cells in (table[start : start + _MOST_CELLS] for start in range(0, len(table), _MOST_CELLS))
        for instances in stretches(sorted(left[cells[0]]), _batch(cells, shapes[cells[0]], options))
    ]
    return resumed + sorted(fresh, key=lambda task: -round(job_seconds(task.job) / _JOB_SECONDS))


def job_seconds(job: Job) -> float:
    return sum(map(round_seconds, job.cells)) * len(job.instances) * job.problem.setting.horizon


def _batch(cells: list[Cell], shape: Shape, options: Options) -> int:
    if shape.shards:
        return 1
    seconds, size = job_seconds(Job(tuple(cells), range(1))), sum(map(instance_bytes, cells))
    is_lockstep = options.lockstep or cells[0].problem.adversary.is_adaptive  # its instances share each message
    by_time = _MOST_INSTANCES if is_lockstep else _JOB_SECONDS / seconds
    return max(int(min(by_time, SMALL_BYTES / size, _MOST_INSTANCES)), 1)
