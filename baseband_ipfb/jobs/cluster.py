"""Running tasks on a Dask cluster: the user's, or one of processes on this machine."""

import logging
import multiprocessing
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ..runtime.threads import LIBRARIES, Budget, Item, Result
from ..support import machine
from ..support.arguments import extra
from ..support.termination import removing

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster


Scheduler: TypeAlias = "Client | Cluster | str | None"
#: The most unfinished tasks on a user's cluster, so that a long job does not swamp it.
MOST_PENDING_TASKS = 4096
#: An environment variable that is set in the workers that `local` starts.
WORKER_VARIABLE = "BASEBAND_IPFB_WORKER"
#: Code that local workers run first. Ctrl-C reaches them too, but their parent ends them.
IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
#: Dask's settings for local workers.
LOCAL_SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # A job may be suspended, and a new worker slow to start, but none must wait for ever.
    "distributed.deploy.lost-worker-timeout": "1 hour",
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.no-workers-timeout": "5 minutes",
    # Dask would also have freed memory returned at once, which slows every block.
    "distributed.nanny.pre-spawn-environ": {
        **{f"{name}_NUM_THREADS": 1 for name in ("OMP", "MKL", "OPENBLAS")},
        WORKER_VARIABLE: 1,
    },
}


def shared_out(budget: Budget, most: int) -> tuple[int, Budget]:
    """Divide a job's threads and memory between workers on this machine.

    Returns the number of workers, which is at most ``most``, and the budget of each.
    """
    count = extra("dask", "dask").config.get("num_workers", None) or machine.cores()
    if limit := machine.memory():
        # Leave each worker as much memory for its data as its libraries take.
        count = min(count, max(limit // (2 * LIBRARIES), 1))
    count = min(count, most)
    memory = budget.memory or limit
    return count, Budget(max(budget.workers // count, 1), memory and memory // count)


def connected(scheduler: Scheduler) -> AbstractContextManager["Client"]:
    """Return a client for a ``with`` block, which closes it unless it is the user's."""
    distributed = extra("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        return nullcontext(scheduler)
    return distributed.Client(scheduler, set_as_default=False)


@contextmanager
def local(count: int) -> Iterator["Client"]:
    """Start ``count`` worker processes on this machine, and yield their client.

    Dask replaces a worker that dies. All end when the calling process does.
    """
    dask = extra("dask", "dask")
    distributed = extra("distributed", "dask")
    with ExitStack() as stack:
        folder = tempfile.mkdtemp(prefix="ipfb-")
        stack.enter_context(removing(Path(folder)))
        stack.enter_context(dask.config.set(LOCAL_SETTINGS, temporary_directory=folder))
        stack.callback(_restore_environment, dict(os.environ))
        try:
            cluster = distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                # Even with no dashboard it serves HTTP, by default on a fixed port.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,  # Tasks keep to a budget, and leave nothing to spill.
                preload=[IGNORE_CTRL_C],
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError as error:
            if "Nanny" not in str(error):  # Dask's nanny starts each worker.
                raise
            raise ChildProcessError(
                "The workers did not start. Each one imports your script, so put its work "
                "under if __name__ == '__main__':"
            ) from None
        stack.enter_context(cluster)
        # The workers never use the folder, and a kill would leave it behind.
        shutil.rmtree(folder, ignore_errors=True)
        yield stack.enter_context(connected(cluster))


def _restore_environment(environment: dict[str, str]) -> None:
    """Put back this process's environment, in which Dask sets its workers' variables."""
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ.update(environment)


def leave_if_importing() -> None:
    """Exit if this is a new worker that is running the user's script again on import.

    That happens if the script lacks ``if __name__ == '__main__':``. `local` reports it.
    """
    importing = getattr(multiprocessing.current_process(), "_inheriting", False)
    if importing and WORKER_VARIABLE in os.environ:
        sys.exit(1)


def results_in_order(
    client: "Client",
    function: Callable[[bytes, Item], Result],
    blob: bytes,
    items: Iterable[Item],
    ahead: int = MOST_PENDING_TASKS,
) -> Iterator[Result]:
    """Run ``function(blob, item)`` on a cluster for each item, and yield results in order.

    An error in any task is raised at once, without waiting for that task's turn.

    Parameters
    ----------
    client : Client
    function : callable
    blob : bytes
        What all tasks share, pickled. It is sent to the cluster once.
    items : iterable
        One for each task.
    ahead : int
        The most tasks that are submitted and not yet finished.
    """
    distributed = extra("distributed", "dask")
    # Unlike scattered data, a task is run again if its worker is lost.
    shared = client.submit(bytes, blob, pure=False)
    finished = distributed.as_completed(loop=client.loop)
    waiting = enumerate(items)
    due = 0  # The number of the next result to yield.
    places: dict[Any, int] = {}
    early: dict[int, Result] = {}

    def submit(count: int) -> None:
        for n, item in islice(waiting, count):
            # A resumed job keeps only what precedes its first gap, so early tasks go first.
            future = client.submit(
                function, shared, item, pure=False, priority=-n, fifo_timeout=0
            )
            places[future] = n
            finished.add(future)

    try:
        submit(ahead)
        for future in finished:
            early[places.pop(future)] = future.result()
            submit(1)
            while due in early:
                yield early.pop(due)
                due += 1
    except distributed.KilledWorker as error:
        raise ChildProcessError(
            f"{error.allowed_failures + 1} workers in a row died on the same task. They may "
            "be out of memory: allow more, or pass a smaller memory."
        ) from None
    finally:
        client.cancel(list(places))
