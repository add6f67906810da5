"""`simulate`: a sweep from Python, by the same code as the command."""

import contextlib
import os
import signal
from dataclasses import replace
from pathlib import Path
from typing import Any

from pbco_dist.core.environment import kept_environment
from pbco_dist.core.errors import InputError, redact
from pbco_dist.lab.adversaries.files import forget_tables
from pbco_dist.lab.analysis.results import Results
from pbco_dist.lab.config.keywords import keyword_axes
from pbco_dist.lab.config.sweep import sweep_of
from pbco_dist.lab.progress import Progress
from pbco_dist.lab.store.folder import MemoryFolder
from pbco_dist.lab.store.store import Store
from pbco_dist.lab.sweep.planning import plan_rows
from pbco_dist.lab.sweep.running import run_sweep


class CellError(RuntimeError):
    """Some cells failed. `results` holds the others."""

    results: Results


def simulate(*, config_dir: str | os.PathLike[str] | None = None, **keys: Any) -> Results:
    """Play learners on problems, and return the results.

    Args:
        config_dir: A folder of your own config files.
        **keys: Any key of the command line, such as `learner`, `adversary`, `d`, `horizon` or `instances`. A list
            sweeps over its items. A learner, adversary, loss or model is a name, a class, or a dict of `name` and
            its keys. With `output`, results are stored, reported and tracked, and a second call resumes.

    Examples:
        >>> results = simulate(learner=["zero", {"name": "ogd", "eta_scale": [1, 8]}], horizon=100, workers=0)
        >>> sorted(results.summary()["learner"].to_pylist())
        ['ogd', 'ogd(eta_scale=8)', 'zero']
    """
    if config_dir is not None and not isinstance(config_dir, str | os.PathLike):
        raise InputError(f"config_dir={config_dir!r}: should be a folder.")
    progress = Progress(is_brief=True)
    with kept_environment(), contextlib.ExitStack() as stack:
        stack.callback(forget_tables)
        sweep = sweep_of(keyword_axes(keys), Path(config_dir) if config_dir else None)
        if sweep.options.dry_run:
            return Results(Store(MemoryFolder()), {}, sweep.notes, plan=plan_rows(sweep))
        is_stored = sweep.options.output is not None
        if not is_stored:
            if sweep.options.keep_learners:
                raise InputError("keep_learners saves files: give an output too.")
            # Nothing could resume a game in this process, and MLflow's own file needs a folder.
            interval = 1e9 if sweep.options.workers == 0 else sweep.options.checkpoint_seconds
            tracking = sweep.tracking.model_copy(
                update={"enabled": sweep.tracking.enabled and bool(sweep.tracking.uri)}
            )
            sweep = replace(
                sweep, tracking=tracking, options=sweep.options.model_copy(update={"checkpoint_seconds": interval})
            )
        store = Store(sweep.output if is_stored else MemoryFolder())
        ending = run_sweep(sweep, store, progress, with_report=is_stored or sweep.tracking.enabled)
    if ending.signal:  # the work is saved, and the caller's own handler now has its turn
        signal.raise_signal(ending.signal)
        raise KeyboardInterrupt
    if ending.error:
        raise ending.error
    if ending.shortfall:
        progress.warn(f"MLflow is incomplete ({ending.shortfall}). No result is lost.")
    results = Results(store, ending.finished, sweep.notes)
    for remark in results.warnings:
        progress.warn(remark)
    if ending.failures:
        causes = [f"{redact(cell.labels()['cell'])}: {failure.cause}" for cell, failure in ending.failures]
        error = CellError("\n".join([f"{len(causes)} of {len(sweep.cells)} cell(s) failed.", *causes[:10]]))
        error.add_note(ending.failures[0][1].trace)
        error.results = results
        raise error
    return results
