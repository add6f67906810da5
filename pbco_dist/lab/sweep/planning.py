"""What a dry run finds: each cell's size and cost."""

from dataclasses import replace
from typing import Any

from pbco_dist.core.errors import InputError, redact
from pbco_dist.lab.cluster.jobs import cell_seconds
from pbco_dist.lab.cluster.placement import SHARD_CALL_SECONDS, instance_bytes, shape_of, this_machine, wanted_shards
from pbco_dist.lab.config.sweep import Sweep
from pbco_dist.lab.sweep import proposals, search

# Starting Python, Ray and MLflow, and drawing the report, on the machine of docs/performance.md.
_START_SECONDS, _START_SECONDS_WITHOUT_RAY = 10.0, 5.0


def plan_rows(sweep: Sweep) -> list[dict[str, Any]]:
    here, rows = this_machine(sweep.options.workers), []
    for cell in sweep.cells:
        is_traced, may_shard = sweep.options.trace > 0, sweep.options.workers != 0
        net, shards = cell.plan().net, wanted_shards(cell, [here]) if may_shard else 0
        waiting = (
            min(shards, here.cpus) * shards * SHARD_CALL_SECONDS
        )  # every shard holds its core through all the calls
        games, typical = cell.instances, cell
        if tuning := cell.tuning:
            games += search.games_of(tuning)
            typical = replace(cell, learner=tuning.start.with_keys(proposals.middle(tuning.ranges)))
        try:
            shape_of(cell, [here], is_traced, may_shard)
            refusal = None
        except InputError as error:
            refusal = str(error)
        rows.append(
            {
                "cell": redact(cell.labels()["cell"]),
                "instances": cell.instances,
                "points": float(net.layout.points) if net else None,
                "shards": shards,
                "bytes": float(instance_bytes(cell, is_traced)),
                "core_hours": (cell_seconds(typical, games) + waiting * cell.problem.setting.horizon * games) / 3600,
                "refusal": refusal,
            }
        )
    return rows


def whole_seconds(sweep: Sweep, core_hours: float) -> float:
    """On this machine, start-up included."""
    if sweep.options.workers == 0:
        return _START_SECONDS_WITHOUT_RAY + 3600 * core_hours
    return _START_SECONDS + 3600 * core_hours / this_machine(sweep.options.workers).cpus
