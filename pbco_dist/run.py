"""Run a sweep: `python -m pbco_dist.run +sweep=dims`. Running the same command again resumes it."""

import argparse
from pathlib import Path

from pbco_dist._cli import exit_with
from pbco_dist._errors import redact

_EXAMPLES = """examples:
  python -m pbco_dist.run +sweep=dims output=DIR
  python -m pbco_dist.run -m learner=ogd,kexp d=5,10 loss=absolute horizon=1e5
  python -m pbco_dist.run learner=newton adversary=table adversary.path=FILE adversary.target=COLUMN
  python -m pbco_dist.run +sweep=cluster dry_run=true
"""


def _main() -> int:
    from pbco_dist.config.compose import CONF, expand

    groups = sorted(folder for folder in CONF.iterdir() if any(folder.glob("*.yaml")))
    listed = "\n".join(f"  {group.name}: {', '.join(sorted(f.stem for f in group.glob('*.yaml')))}" for group in groups)
    parser = argparse.ArgumentParser(
        prog="python -m pbco_dist.run",
        description=__doc__,
        epilog=f"config groups:\n{listed}\n\n{_EXAMPLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="Hydra overrides")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over keys that have several values")
    parser.add_argument("-cd", "--config-dir", type=Path, help="a folder with your own configs and classes")
    parser.add_argument("-c", "--cfg", nargs="?", const="job", choices=["job"], help="print the first cell's config")
    arguments = parser.parse_intermixed_args()
    request = (arguments.overrides, arguments.multirun, arguments.config_dir)
    if arguments.cfg:
        import yaml

        for config in expand(*request)[:1]:
            print(
                redact(
                    yaml.safe_dump({key: value for key, value in config.items() if key != "choices"}, sort_keys=False)
                )
            )
        return 0

    from pbco_dist._sweeping import run_sweep
    from pbco_dist.config.sweep import make_sweep

    return run_sweep(make_sweep(*request))


if __name__ == "__main__":
    exit_with(_main)
