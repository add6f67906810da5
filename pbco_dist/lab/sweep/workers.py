"""Where a sweep's jobs are played: in this process, or on Ray, which starts only once there is work."""

import contextlib
from collections.abc import Callable
from typing import Any

import cloudpickle

from pbco_dist.core.errors import InputError, describe
from pbco_dist.lab.cluster import runtime
from pbco_dist.lab.cluster.jobs import make_tasks, shapes_of
from pbco_dist.lab.cluster.local import play_here
from pbco_dist.lab.cluster.placement import Node, this_machine, with_more_to_come
from pbco_dist.lab.config.sweep import Sweep
from pbco_dist.lab.custom.base import loose_modules
from pbco_dist.lab.custom.pickling import by_value
from pbco_dist.lab.store.ledger import Ledger


class Workers(contextlib.ExitStack):
    def __init__(self, sweep: Sweep, is_stopping: Callable[[], bool]) -> None:
        """Refuses what can never be played, before anything is made."""
        super().__init__()
        self._sweep, self._is_stopping, self._here = sweep, is_stopping, this_machine(sweep.options.workers)
        classes = {target for cell in sweep.cells for target in cell.classes}
        self._modules = loose_modules(sweep.code_folders) if classes else []
        self._driver: Any = None
        self._grows = False
        self.while_starting: Callable[[], None] = lambda: None
        if not sweep.ray.address and not runtime.is_callers_ray():
            shapes_of(sweep.cells, [self._here], sweep.options)
        for target in classes if sweep.options.workers != 0 else ():
            try:
                with by_value(self._modules):
                    cloudpickle.dumps(target)
            except Exception as error:
                problem = f"{target.__name__} uses something that cannot be sent to a worker ({describe(error)})"
                raise InputError(f"{problem}. Make that in __init__, or set workers=0.") from None

    def play(self, ledger: Ledger, title: str, is_last: bool = False) -> None:
        options = self._sweep.options

        def is_stopping() -> bool:
            return self._is_stopping() or ledger.refusal is not None

        checkpoints = ledger.useful_checkpoints()
        nodes = [self._here] if options.workers == 0 else self._nodes(ledger)
        if not nodes:
            return
        self.while_starting()
        if ledger.is_of_trials:
            options = options.model_copy(update={"keep_learners": False, "trace": 0})
        tasks = make_tasks(ledger.missing, checkpoints, nodes, options)
        ledger.watcher.begin(
            title, ((task.job, task.seconds, task.checkpoint.t if task.checkpoint else 0) for task in tasks)
        )
        if resumed := sum(task.checkpoint is not None for task in tasks):
            ledger.watcher.say(f"{resumed} job(s) go on from a checkpoint.")
        try:
            if self._driver:
                self._driver.run(ledger, tasks, is_stopping, is_last)
            else:
                with by_value(self._modules):  # a worker may resume these checkpoints
                    play_here(ledger, tasks, options.checkpoint_seconds, is_stopping)
        finally:
            ledger.watcher.end()
        ledger.useful_checkpoints()

    def _nodes(self, ledger: Ledger) -> list[Node]:
        """Empty if the sweep was stopped while it waited for some."""
        connection = self._connect()
        if not any(node.cpus for node in connection.nodes()):
            ledger.watcher.warn("The cluster has no CPUs yet: waiting for workers to join.")
            connection.await_cpus(self._is_stopping)
            self._grows = True
        nodes = [node for node in connection.nodes() if node.cpus]
        return with_more_to_come(nodes, list(ledger.missing)) if self._grows and nodes else nodes

    def _connect(self) -> runtime.Connection:
        if not self._driver:
            runtime.import_ray()
            from pbco_dist.lab.cluster.driver import Driver

            self.while_starting()
            self._connection = self.enter_context(runtime.connected(self._sweep.ray.address, self._here, self._modules))
            self._driver = Driver(self._connection, self._sweep.options)
            self.callback(self._driver.close)
        return self._connection
