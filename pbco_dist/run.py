"""Run a sweep: `python -m pbco_dist.run +sweep=dims`. Running the same command again resumes it."""

import argparse
import textwrap
from pathlib import Path

from pbco_dist.cli.command import exit_with
from pbco_dist.core.errors import redact

_EXAMPLES = """examples:
  python -m pbco_dist.run +sweep=dims output=DIR
  python -m pbco_dist.run -m learner=ogd,kexp d=5,10 loss=absolute horizon=1e5
  python -m pbco_dist.run -m learner=ogd,kexp tune=24
  python -m pbco_dist.run learner=newton adversary=table adversary.path=FILE adversary.target=COLUMN
  python -m pbco_dist.run +sweep=cluster dry_run=true
"""


def _keys_help(config_dir: Path | None) -> str:
    import yaml

    from pbco_dist.lab.config.compose import CONF, group_options

    keys = (CONF / "config.yaml").read_text(encoding="utf-8").split("\n\n", 1)[1]
    lines = ["keys, with their defaults:", textwrap.indent(keys, "  "), "groups, with each option's keys:"]
    for group, options in sorted(group_options(config_dir).items()):
        if group == "sweep":
            lines.append(
                textwrap.fill(", ".join(sorted(options)), 100, initial_indent="  +sweep=", subsequent_indent="    ")
            )
            continue
        for option in sorted(options):
            file = CONF / group / f"{option}.yaml"
            own = (
                [f"{group}.{key}" for key in yaml.safe_load(file.read_bytes()) if key != "name"]
                if file.exists()
                else []
            )
            lines.append(
                textwrap.fill(
                    f"{f'{group}={option}':27} {', '.join(own)}", 110, initial_indent="  ", subsequent_indent=" " * 30
                )
            )
    return "\n".join([*lines, "", _EXAMPLES])


def _main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pbco_dist.run", description=__doc__, add_help=False)
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="Hydra overrides")
    parser.add_argument("-h", "--help", action="store_true", help="show this text, with every key")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over keys that have several values")
    parser.add_argument("-cd", "--config-dir", type=Path, help="a folder with your own configs and classes")
    parser.add_argument("-c", "--cfg", nargs="?", const="job", choices=["job"], help="print the first cell's config")
    arguments = parser.parse_intermixed_args()
    if arguments.help:
        print(parser.format_help(), _keys_help(arguments.config_dir), sep="\n")
        return 0
    from pbco_dist.lab.config.compose import command_axes, expand

    axes = command_axes(arguments.overrides, arguments.multirun, arguments.config_dir)
    if arguments.cfg:
        import yaml

        for config in expand(axes, arguments.config_dir)[:1]:
            shown = {key: value for key, value in config.items() if key not in ("choices", "ranges")}
            print(redact(yaml.safe_dump(shown, sort_keys=False)))
        return 0

    from pbco_dist.cli.ending import print_ending, where_to_look
    from pbco_dist.cli.plan import print_plan
    from pbco_dist.lab.config.sweep import sweep_of
    from pbco_dist.lab.progress import Progress
    from pbco_dist.lab.store.store import Store
    from pbco_dist.lab.sweep.running import Ending, run_sweep

    sweep, progress = sweep_of(axes, arguments.config_dir), Progress()
    progress.may_animate = sweep.options.workers != 0
    if sweep.options.dry_run:
        for note in sweep.notes:
            progress.say(note)
        print_plan(sweep)
        return 0

    def announce(ending: Ending) -> None:
        if ending.runs:
            progress.say(where_to_look(sweep, ending))

    return print_ending(sweep, run_sweep(sweep, Store(sweep.output), progress, on_start=announce))


if __name__ == "__main__":
    exit_with(_main)
