"""What `dry_run=true` prints: each cell's size and cost."""

from pbco_dist._errors import InputError, format_bytes, redact
from pbco_dist.cluster.jobs import round_seconds
from pbco_dist.cluster.placement import SHARD_CALL_SECONDS, instance_bytes, shape_of, this_machine, wanted_shards
from pbco_dist.config.sweep import Sweep
from pbco_dist.game.cell import Cell
from pbco_dist.results.stats import show
from pbco_dist.results.terminal import print_table


def print_plan(sweep: Sweep) -> None:
    nodes, rows, total, refusals = [this_machine(sweep.options.workers)], [], 0.0, []
    for cell in sweep.cells:
        net, shards = cell.plan().net, wanted_shards(cell, nodes)
        hours = _core_hours(cell, shards, nodes[0].cpus)
        sizes = [f"{net.layout.points:,}" if net else "–", str(shards or "–"), format_bytes(instance_bytes(cell))]
        rows.append([redact(cell.labels()["cell"]), str(cell.instances), *sizes, _show_hours(hours)])
        total += hours
        try:
            shape_of(cell, nodes)
        except InputError as error:
            refusals.append(f"Not on this machine: {error}")
    print_table(["cell", "instances", "net points", "shards", "memory a game", "core-hours"], rows, 1, most=len(rows))
    print(f"{len(rows)} cell(s), about {show(total)} core-hours.")
    print(f"Shards are counted for {nodes[0].cpus} core(s); workers=N counts them for N.")
    for refusal in dict.fromkeys(refusals):
        print(refusal)


def _core_hours(cell: Cell, shards: int, cpus: int) -> float:
    waiting = min(shards, cpus) * shards * SHARD_CALL_SECONDS  # every shard holds its core through all the calls
    return (round_seconds(cell) + waiting) * cell.problem.setting.horizon * cell.instances / 3600


def _show_hours(hours: float) -> str:
    return show(hours) if hours >= 0.001 else "< 0.001"
