"""Spreading chunks of work over the CPU's cores.

A compiled loop uses one core, but it releases Python's lock. So several threads can each run one.
"""

import collections
import contextlib
import contextvars
import operator
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from numbers import Integral
from typing import Any, TypeVar

import jax

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

_chosen: int | None = None


def set_threads(count: int | None) -> None:
    """Set the number of threads among which large studies and batches of runs are divided.

    This holds for the whole process, for calls on the CPU outside `jax.jit`. It changes no result.
    Each thread holds a chunk of runs in memory. XLA's own threads are not affected.

    Args:
        count: The most threads to use, or `None` for the default: one for each core that the
            process may run on. With 1, all work is started from the calling thread.

    Example:
        ```python
        jf.set_threads(1)  # For a program that already runs a process on each core.
        jf.set_threads(None)
        ```
    """
    global _chosen
    if count is not None and (type(count) is bool or not isinstance(count, Integral) or count < 1):
        raise ValueError(f"count is {count!r}. Give a whole number from 1, or None for all cores.")
    _chosen = None if count is None else int(count)


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_on_threads(
    function: Callable[[Chunk], Result], chunks: Iterable[Chunk], threads: int | None = None
) -> Generator[Result, None, None]:
    """Yield `function` of each chunk, in order. By default `set_threads` decides on `threads`.

    At most two results for each thread exist before the caller takes them. An error is raised in
    its chunk's turn. After that, or an interrupt, no further chunk is started. Not for use in a
    trace, which belongs to one thread.
    """
    threads = threads or _chosen or usable_cores()
    threads = min(threads, operator.length_hint(chunks, threads))
    if threads <= 1:
        yield from map(function, chunks)
        return
    work = _with_present_settings(lambda chunk: jax.block_until_ready(function(chunk)))
    pool = ThreadPoolExecutor(threads, "jaxfusion")
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for chunk in chunks:
            if len(pending) == 2 * threads:
                yield pending.popleft().result()
            pending.append(pool.submit(contextvars.copy_context().run, work, chunk))
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _with_present_settings(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, with this thread's `jax.enable_x64` and the like, whichever thread calls it."""
    kind = type(jax.default_matmul_precision)
    settings = [(each, each.value) for each in vars(jax).values() if isinstance(each, kind)]
    mesh = jax.sharding.get_mesh()

    def call(chunk: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            if not mesh.empty:
                stack.enter_context(jax.set_mesh(mesh))
            return function(chunk)

    return call
