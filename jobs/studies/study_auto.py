"""The studies of auto. Usage: study_auto.py {tables,peers,parts,short,synthetic,systems} [OUTPUT]"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import situations
from public_tables import FOR_DESIGN, FRESH, PublicTable
from sweeps import by_algorithm, geometric_mean, print_row, run, shown

from pbco_dist import load
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.table import Table
from pbco_dist.lab.analysis.stats import mean, ratio
from pbco_dist.lab.baselines.gp import Gp
from pbco_dist.lab.config.sweep import make_sweep
from pbco_dist.learners.auto.method import Parts

PEERS = ("boosted (tuned)", "vw_cbzo (tuned)", "vw_cats (tuned)")
_SEEDS = range(100, 106)  # none of which was used in the design


def _told_the_target(path: Path, target: str) -> float:
    """The mean error of boosted trees that are fitted to four fifths of the rows, on the others."""
    import lightgbm

    contexts, targets = Table(path=str(path), target=target).data()
    is_test = np.random.default_rng(0).random(len(targets)) < 0.2
    data = lightgbm.Dataset(contexts[~is_test], targets[~is_test])
    trees = lightgbm.train({"objective": "l1", "verbosity": -1, "num_threads": 1}, data, 400)
    return float(np.abs(trees.predict(contexts[is_test]) - targets[is_test]).mean())


def _mean_losses(output: str, table: PublicTable, overrides: str) -> dict[str, float]:
    """By learner, over one pass of three shuffles."""
    path, rows = table.saved(output)
    problem = f"adversary=table adversary.target={table.target} loss=absolute horizon={rows} instances=3 seed=100"
    (own,) = by_algorithm(run(output, f"{problem} {overrides}", f"adversary.path={path}"))
    finals = load(output).to_pandas().query(f"t == {rows}").groupby("cell")["cum_loss"].mean()
    return {name: finals[cell.id] / rows for name, cell in own.items()}


def tables(output: str) -> None:
    ratios = {}
    print_row("table", "target", "rows", "zeros", "auto", "newton", "ratio", "told the target")
    for table in (*FOR_DESIGN, *FRESH):
        losses, (path, rows) = _mean_losses(output, table, "learner=auto,newton"), table.saved(output)
        ratios[table] = losses["auto"] / losses["newton"]
        zeros = np.mean(Table(path=str(path), target=table.target).data()[1] == 0)
        figures = (losses["auto"], losses["newton"], ratios[table], _told_the_target(path, table.target))
        print_row(f"{table.package} {table.name}", table.target, rows, f"{zeros:.0%}", *(f"{x:.4g}" for x in figures))
    for title, some in (("all", ratios), ("for the design", FOR_DESIGN), ("fresh", FRESH)):
        print_row(f"geometric mean, {title}", f"{geometric_mean(ratios[table] for table in some):.3f}")


def peers(output: str) -> None:
    print_row("table", "auto", *PEERS)
    for table in FOR_DESIGN[:7]:
        losses = _mean_losses(output, table, "learner=auto,boosted,vw_cbzo,vw_cats tune=12 tune_instances=1")
        print_row(f"{table.package} {table.name}", *(f"{losses[name]:.4g}" for name in ("auto", *PEERS)))


def _share(name: str, off: str | None) -> float:
    situation, options = situations.LONG[name], {off: False} if off else {}
    games = [situations.play(situation, 20_000, seed, None, **options) for seed in _SEEDS[:3]]
    played, fixed, best = np.sum(games, axis=(0, 2))
    return float((fixed - played) / (fixed - best))


def parts(output: str) -> None:
    """Each part is switched off in turn."""
    switches, names = (None, *Parts._fields), [name for name, own in situations.LONG.items() if own.features]
    print_row("share of the gain", "all parts", *(f"without {off}" for off in Parts._fields))
    with ProcessPoolExecutor() as pool:
        for name in names:
            print_row(name, *(f"{share:.2f}" for share in pool.map(partial(_share, name), switches)))
    ratios = []
    for table in FOR_DESIGN:
        overrides = (f"learner=auto learner.{off}=false" if off else "learner=auto" for off in switches)
        whole, *others = (next(iter(_mean_losses(output, table, own).values())) for own in overrides)
        ratios.append([other / whole for other in others])
        print_row(f"loss on {table.name}", 1, *(f"{own:.3f}" for own in ratios[-1]))
    print_row("geometric mean", 1, *(f"{geometric_mean(own):.3f}" for own in zip(*ratios, strict=True)))


def _process(d: int, horizon: int, seed: int, action_range: tuple[float, float], optimism: float) -> Any:
    setting = make_sweep([f"horizon={horizon}", "adversary=pricing"]).cells[0].problem.stage.setting
    frame = setting.frame._replace(low=action_range[0], high=action_range[1])
    return Gp(optimism=optimism).build(replace(setting, d=d, frame=frame), Key(seed, 0))


def _short_regret(name: str, learner: str, seeds: range = _SEEDS, **options: float) -> float:
    situation = situations.SHORT[name]
    make = partial(_process, situation.features) if learner == "gp" else None
    played, _, best = np.sum([situations.play(situation, 300, seed, make, **options) for seed in seeds], axis=(0, 2))
    return float(played - best) / len(seeds)


def _beside_the_process(name: str) -> tuple[float, float]:
    optimism = min((0.5, 1.0, 1.5, 2.5), key=lambda own: _short_regret(name, "gp", range(2), optimism=own))
    return _short_regret(name, "auto"), _short_regret(name, "gp", optimism=optimism)


def short(output: str) -> None:
    """Regret over 300 rounds. The peer's optimism is tuned for each situation, on other seeds."""
    print_row("situation", "auto", "gp", "ratio")
    with ProcessPoolExecutor() as pool:
        regrets = list(pool.map(_beside_the_process, situations.SHORT))
    for name, (ours, theirs) in zip(situations.SHORT, regrets, strict=True):
        print_row(name, f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.2f}")
    print_row("geometric mean", "", "", f"{geometric_mean(ours / theirs for ours, theirs in regrets):.2f}")


def synthetic(output: str) -> None:
    problems = "adversary=noisy loss=squared,absolute d=10,40 horizon=1e5 instances=10"
    for own in by_algorithm(run(output, f"{problems} learner=auto,newton")):
        regrets = (shown(mean(own[name].final)) for name in ("auto", "newton"))
        print_row(own["auto"].title, *regrets, shown(ratio(own["auto"], own["newton"])))


def systems(output: str) -> None:
    cells = run(output, "+sweep=systems learner=auto,newton,ogd,boosted,vw_cbzo,vw_cats")
    rows = load(output).to_pandas()
    for own in by_algorithm(cells):
        finals = (rows[(rows["cell"] == cell.id) & (rows["t"] == cell.horizon)] for cell in own.values())
        sums = (final[["best_fixed_loss", "cum_loss", "best_action_loss"]].sum() for final in finals)
        shares = [(fixed - played) / (fixed - best) for fixed, played, best in sums]
        print_row(own["auto"].title, *(f"{name} {share:.2f}" for name, share in zip(own, shares, strict=True)))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (tables, peers, parts, short, synthetic, systems)}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](sys.argv[2] if len(sys.argv) > 2 else "results/auto")
