"""Where cases are read: here, in a process pool, or on a Dask cluster. Results keep their order."""

from __future__ import annotations

import multiprocessing
import signal
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager

from streamdido.errors import InputError
from streamdido.ingest.sources import Source
from streamdido.offline.cases import Case, CaseReader
from streamdido.offline.prefetch import prefetch


def read_cases(
    sources: Sequence[Source], reader: CaseReader, jobs: int = 1, scheduler: str | None = None
) -> Iterator[Case]:
    """Only a few cases are read ahead, so memory does not grow with the cohort."""
    if jobs < 1:
        raise InputError(f"--jobs must be at least 1, got {jobs}")
    if scheduler and jobs > 1:
        raise InputError("give --jobs or --scheduler, not both")
    work = jobs_of(prefetch(sources), reader)
    if not scheduler and min(jobs, len(work)) <= 1:
        for job in work:
            yield from reader(job)
        return
    with _cluster(scheduler) if scheduler else _pool(min(jobs, len(work))) as (executor, workers):
        pending: deque[tuple[list[Source], Future[list[Case]] | None]] = deque()
        for job in work:
            is_local = any(source.is_local for source in job)
            pending.append((job, None if is_local else executor.submit(reader, job)))
            if len(pending) > 3 * workers:
                yield from _result(reader, *pending.popleft())
        while pending:
            yield from _result(reader, *pending.popleft())


def jobs_of(sources: list[Source], reader: CaseReader) -> list[list[Source]]:
    return [sources] if reader.options.one_stay and sources else [[source] for source in sources]


def _result(reader: CaseReader, job: list[Source], future: Future[list[Case]] | None) -> list[Case]:
    if future is None:
        return reader(job)
    try:
        return future.result()
    except BrokenExecutor:
        raise InputError(
            f"a worker died while {job[0].name} was waiting (out of memory?); try fewer --jobs"
        ) from None
    except Exception as error:
        if type(error).__module__.startswith(("distributed", "concurrent")):
            raise InputError(f"the cluster could not read {job[0].name}: {error!r}") from None
        raise


@contextmanager
def _pool(jobs: int) -> Iterator[tuple[Executor, int]]:
    # Not forked: Arrow and the download threads hold locks. Ctrl-C is the parent's to handle.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield pool, jobs
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install streamdido's extra `cluster`") from None
    try:
        client = Client(address, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise InputError(f"the Dask scheduler at {address} has no workers; start one") from None
        yield client.get_executor(pure=False), max(sum(client.nthreads().values()), 1)
