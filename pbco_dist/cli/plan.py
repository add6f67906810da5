"""What `dry_run=true` prints."""

import datetime

from pbco_dist.cli.tables import print_table
from pbco_dist.core.errors import format_bytes
from pbco_dist.lab.analysis.words import show
from pbco_dist.lab.cluster.placement import this_machine
from pbco_dist.lab.config.sweep import Sweep
from pbco_dist.lab.sweep.planning import plan_rows, whole_seconds


def print_plan(sweep: Sweep) -> None:
    rows, cpus = plan_rows(sweep), this_machine(sweep.options.workers).cpus
    lines = [
        [
            row["cell"],
            str(row["instances"]),
            f"{row['points']:,.0f}" if row["points"] else "–",
            str(row["shards"] or "–"),
            format_bytes(row["bytes"]),
            show(row["core_hours"]) if row["core_hours"] >= 1e-5 else "< 0.00001",
        ]
        for row in rows
    ]
    print_table(["cell", "instances", "net points", "shards", "memory a game", "core-hours"], lines, width=240)
    total = sum(row["core_hours"] for row in rows)
    whole = datetime.timedelta(seconds=round(min(whole_seconds(sweep, total), 1e13)))
    print(f"{len(rows)} cell(s), about {show(total)} core-hours: {whole} in all, with start-up.")
    print(f"Time and shards are counted for {cpus} core(s); workers=N counts them for N.")
    print("Left out: compiling, up to a minute once on each machine, and your own classes' time.")
    for refusal in dict.fromkeys(row["refusal"] for row in rows if row["refusal"]):
        print(f"Not on this machine: {refusal}")
