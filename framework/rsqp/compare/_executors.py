"""Where runs happen: on this machine, or on a Dask cluster. Either way, in isolation."""

import queue
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from rsqp._base.errors import InputError, import_extra
from rsqp.compare._isolation import Worker
from rsqp.compare._measure import Row, new_row
from rsqp.compare._study import Run

_dask_thread = threading.local()  # keeps a child process from one of its tasks to the next


def locally(runs: Sequence[Run], jobs: int) -> Generator[Row]:
    workers = [Worker() for _ in range(min(jobs, len(runs)))]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def on_an_idle_worker(run: Run) -> Row:
        worker = idle.get()
        try:
            return worker.run(run)
        finally:
            idle.put(worker)

    pool = ThreadPoolExecutor(len(workers))
    try:
        for future in as_completed([pool.submit(on_an_idle_worker, run) for run in runs]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()


def _on_this_dask_thread(run: Run) -> Row:
    if not hasattr(_dask_thread, "worker"):
        _dask_thread.worker = Worker()
    row: Row = _dask_thread.worker.run(run)
    return row


def on_dask(runs: Sequence[Run], address: str) -> Generator[Row]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        futures = client.map(_on_this_dask_thread, runs, pure=False)
        owners = {future.key: run for future, run in zip(futures, runs, strict=True)}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                row = future.result()
            except distributed.KilledWorker:
                row = new_row(owners[future.key], "crashed", "Every Dask worker that took it died.")
            except Exception as error:  # a fault of the cluster, which must not become a verdict
                raise InputError(
                    f"The cluster failed ({type(error).__name__}: {error}). Each worker needs the "
                    "same rsqp. The finished runs are saved, and the same command runs the rest."
                ) from error
            future.release()
            yield row
