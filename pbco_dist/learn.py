"""Fit auto to a log of past decisions, estimate its loss on rounds that were held out, and save it."""

import argparse
from pathlib import Path

from pbco_dist.cli.command import FAILED, exit_with
from pbco_dist.core.errors import InputError
from pbco_dist.offpolicy.estimate import ASSUMED, Estimate


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m pbco_dist.learn", description=__doc__)
    parser.add_argument(
        "log", metavar="LOG", nargs="?", help="a table, or Vowpal Wabbit's text, which needs no column names"
    )
    parser.add_argument(
        "--action", metavar="COLUMN", nargs="+", action="extend", help="what was played: one for each knob"
    )
    told = parser.add_mutually_exclusive_group()
    told.add_argument("--loss", "--cost", metavar="COLUMN", help="its outcome, if lower is better")
    told.add_argument("--reward", metavar="COLUMN", help="its outcome, if higher is better")
    parser.add_argument("--density", metavar="COLUMN", help="its density; estimated if left out")
    parser.add_argument("--time", metavar="COLUMN", help="when it was played; by default the rows are in order")
    parser.add_argument("--group", metavar="COLUMN", help="such as a day, whose rounds may share an action or a shock")
    parser.add_argument("--output", metavar="DIR", type=Path, default=Path("results/learn"))
    parser.add_argument("--replace", action="store_true", help="replace a learner that DIR holds")
    parser.add_argument("--held-out", metavar="SHARE", type=float, default=0.3, help="of the rounds, for the estimate")
    parser.add_argument("--seed", type=int, default=0)
    learner = parser.add_argument_group("the learner")
    learner.add_argument("--action-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="by default the log's")
    learner.add_argument(
        "--scale", choices=("linear", "log"), help="by default linear, unless the log spans factors of ten"
    )
    learner.add_argument("--integer", action="store_true", default=None, help="play whole numbers only")
    learner.add_argument("--step", type=float, help="play only the range's low end, and every such step from it")
    learner.add_argument("--choices", nargs="+", metavar="ACTION", help="play only these")
    learner.add_argument("--knobs", metavar="YAML", help="for several knobs: make_learner's `actions`, or a file of it")
    learner.add_argument("--failure-loss", type=float, metavar="LOSS", help="leave out rounds with at least this loss")
    learner.add_argument("--default", metavar="YAML", help="today's action, which the learner is compared with")
    learner.add_argument(
        "--limit", action="append", default=[], metavar="COLUMN=MOST", help="on another outcome's mean"
    )
    learner.add_argument("--rule", action="append", metavar="CONDITION", help="that no action may break")
    reading = parser.add_argument_group("reading a table, as the keys of adversary=table")
    reading.add_argument("--drop", nargs="+", default=(), metavar="COLUMN", help="all not known before the action")
    reading.add_argument("--categories", nargs="+", default=(), metavar="COLUMN")
    reading.add_argument("--decimal", choices=("point", "comma"))
    reading.add_argument("--date-order", choices=("dmy", "mdy", "ymd"))
    reading.add_argument("--quote", choices=("double", "single", "none"))
    reading.add_argument("--comment", choices=("#", "none"))
    reading.add_argument("--header", type=int, metavar="LINE")
    for name in ("encoding", "separator", "sheet"):
        reading.add_argument(f"--{name}")
    given = parser.parse_args()
    if given.log is None:  # it may have come straight after --action
        given.log = given.action.pop() if given.action and given.action[1:] else parser.error("LOG is required")
    return given


def _check(given: argparse.Namespace) -> None:
    if bool(given.action) != bool(given.loss or given.reward):
        raise InputError("A table needs --action, and --loss or --reward. Vowpal Wabbit's text needs none of them.")
    if not 0.01 <= given.held_out <= 0.9 or given.seed < 0 or (given.header is not None and given.header < 1):
        raise InputError("--held-out should be from 0.01 to 0.9, --seed at least 0, and --header at least 1.")
    if (given.output / "learner.zip").exists() and not given.replace:
        raise InputError(f"{given.output} already holds a learner. Pass another --output, or --replace.")
    try:
        given.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--output {given.output}: {error.strerror}.") from None


def _print_estimate(estimate: Estimate, is_reward: bool) -> None:
    sign, word = (-1, "reward") if is_reward else (1, "loss")
    low, high = sorted((sign * estimate.low, sign * estimate.high))
    print(f"  the log's mean {word}:     {sign * estimate.logged_mean:.5g}")
    if estimate.default_mean is not None:
        print(f"  the default's mean {word}: {sign * estimate.default_mean:.5g}")
    print(f"  the learner's mean {word}: {sign * estimate.mean:.5g}, with a 95% interval from {low:.5g} to {high:.5g}")
    print(
        f"  its gain: {estimate.gain:.5g}, with a 95% interval from {estimate.gain_low:.5g} to {estimate.gain_high:.5g}"
    )
    print(f"  effective sample size: {estimate.effective_sample_size:,.0f}")
    print(f"  contexts that the log does not cover: {estimate.uncovered:.1%}")
    print(f"\n{estimate.verdict}", *estimate.remarks(), sep="\n")


def _main() -> int:
    given = _arguments()
    _check(given)

    from pbco_dist.cli import learning
    from pbco_dist.serving import effects
    from pbco_dist.serving.explanation import Explanation
    from pbco_dist.serving.learner import Learner

    player, contexts, log = learning.read(given)
    estimate = learning.fit_and_judge(learner := Learner(player, contexts), player, log, given.held_out, given.seed)
    if isinstance(estimate, str):
        print(f"  No estimate. {estimate}\n{ASSUMED}")
    else:
        _print_estimate(estimate, bool(given.reward))
    learner.save(given.output / "learner.zip")
    print(f"\nLearner: {given.output / 'learner.zip'}")
    if player.history.size >= effects.FEWEST_LOSSES and (contexts.schema.columns or player.space.names):
        explanation = Explanation(effects.knob_effects(player, contexts), (given.action or ["action"])[0])
        explanation.figure(path := given.output / "policy.png")
        print(f"How its action depends on the main features: {path}\n{explanation.font_note}".strip())
        print(f"\n{explanation}\n" * bool(player.space.names), end="")
    return FAILED if isinstance(estimate, str) else 0


if __name__ == "__main__":
    exit_with(_main)
