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
#: Tasks that a user's cluster is given ahead, however long the job is.
AHEAD = 4096
#: In the environment of the workers that we start.
MARK = "BASEBAND_IPFB_WORKER"
#: What they run first. Ctrl-C reaches them too, but it is for their parent to end them.
DEAF = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
#: Dask's settings for them.
SETTINGS = {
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
        MARK: 1,
    },
}


def shared_out(budget: Budget, most: int) -> tuple[int, Budget]:
    """Return how many workers this machine has room for, and the budget of each."""
    count = extra("dask", "dask").config.get("num_workers", None) or machine.cores()
    if limit := machine.memory():
        count = min(count, max(limit // (2 * LIBRARIES), 1))
    count, memory = min(count, most), budget.memory or limit
    return count, Budget(max(budget.workers // count, 1), memory and memory // count)


def connected(scheduler: Scheduler) -> AbstractContextManager["Client"]:
    """Return a client for a ``with`` block, which closes it unless it is the user's."""
    distributed = extra("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        return nullcontext(scheduler)
    return distributed.Client(scheduler, set_as_default=False)


@contextmanager
def local(count: int) -> Iterator["Client"]:
    """Start processes. Dask replaces one that dies, and they end when this one does."""
    dask, distributed = extra("dask", "dask"), extra("distributed", "dask")
    with ExitStack() as stack:
        folder = tempfile.mkdtemp(prefix="ipfb-")
        stack.enter_context(removing(Path(folder)))
        stack.enter_context(dask.config.set(SETTINGS, temporary_directory=folder))
        stack.callback(_restore, dict(os.environ))
        try:
            cluster = distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                # Even with no dashboard it serves HTTP, by default on a fixed port.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,  # Tasks keep to a budget, and leave nothing to spill.
                preload=[DEAF],
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError as error:
            if "Nanny" not in str(error):  # That is what starts a worker.
                raise
            raise ChildProcessError(
                "The workers did not start. Each one imports your script, so put its work "
                "under if __name__ == '__main__':"
            ) from None
        stack.enter_context(cluster)
        shutil.rmtree(
            folder, ignore_errors=True
        )  # It is not used, and a kill would leave it.
        yield stack.enter_context(connected(cluster))


def _restore(environment: dict[str, str]) -> None:
    """Dask sets its workers' variables in our own process."""
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ.update(environment)


def leave_if_importing() -> None:
    """End a new worker that is running the user's script again. Its parent says why."""
    importing = getattr(multiprocessing.current_process(), "_inheriting", False)
    if importing and MARK in os.environ:
        sys.exit(1)


def in_order(
    client: "Client",
    function: Callable[[bytes, Item], Result],
    blob: bytes,
    items: Iterable[Item],
    ahead: int = AHEAD,
) -> Iterator[Result]:
    """Yield ``function(blob, item)`` for each item. A fault in any shows at once."""
    distributed = extra("distributed", "dask")
    # Unlike scattered data, a task is run again if its worker is lost.
    shared = client.submit(bytes, blob, pure=False)
    finished = distributed.as_completed(loop=client.loop)
    waiting, due = enumerate(items), 0
    places: dict[Any, int] = {}
    early: dict[int, Result] = {}

    def submit(count: int) -> None:
        for n, item in islice(waiting, count):
            # Only work with no gap before it is safe from a kill, so the first goes first.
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
