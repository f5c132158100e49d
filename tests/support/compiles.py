"""Watching for compilation."""

import contextlib

from jax import monitoring


@contextlib.contextmanager
def count_compilations():
    """A list that gains an entry for each program lowered within the block."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details)

    monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        monitoring.unregister_event_duration_listener(listen)
