"""The ordered map over a pool of threads."""

import signal
import threading

import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion._jax import threads
from jaxfusion._jax.threads import map_on_threads

PATIENCE = 60  # Seconds after which a wait for another thread counts as a failure.


def test_results_keep_their_order_when_a_later_chunk_ends_first():
    third_has_begun = threading.Event()

    def work(chunk):
        if chunk == 2:
            third_has_begun.set()
        assert chunk > 0 or third_has_begun.wait(PATIENCE)
        return chunk**2

    assert list(map_on_threads(work, range(9), 2)) == [i**2 for i in range(9)]


def test_there_is_a_thread_for_each_core_by_default(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 3)
    meeting = threading.Barrier(3, timeout=PATIENCE)
    assert sorted(map_on_threads(lambda _: meeting.wait(), range(3))) == [0, 1, 2]


def test_the_user_sets_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 1)
    monkeypatch.setattr(threads, "_chosen", None)
    jf.set_threads(np.int64(3))
    meeting = threading.Barrier(3, timeout=PATIENCE)
    assert sorted(map_on_threads(lambda _: meeting.wait(), range(3))) == [0, 1, 2]
    jf.set_threads(None)
    assert set(map_on_threads(lambda _: threading.get_ident(), range(3))) == {threading.get_ident()}


@pytest.mark.parametrize("count", [0, -1, 2.0, "2", True])
def test_a_bad_number_of_threads_is_refused(count):
    with pytest.raises(ValueError, match="whole number from 1"):
        jf.set_threads(count)


@pytest.mark.parametrize(("chunks", "count"), [(5, 1), (1, 4)])
def test_one_chunk_or_one_thread_stays_in_the_calling_thread(chunks, count):
    used = set(map_on_threads(lambda _: threading.get_ident(), range(chunks), count))
    assert used == {threading.get_ident()}


def test_few_chunks_are_ahead_of_the_caller():
    begun = []
    for taken in map_on_threads(lambda chunk: begun.append(chunk) or chunk, range(200), 2):
        assert max(begun) < taken + 4


def test_the_settings_of_the_caller_hold_in_every_thread():
    def settings(_):
        dtype = jax.dtypes.canonicalize_dtype(np.float64)
        return dtype, jax.default_matmul_precision.value, jax.default_device.value

    device, x64 = jax.devices()[-1], jax.enable_x64(not jax.enable_x64.value)
    with x64, jax.default_matmul_precision("bfloat16"), jax.default_device(device):
        assert list(map_on_threads(settings, range(4), 2)) == [settings(0)] * 4


def test_the_mesh_of_the_caller_holds_in_every_thread():
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("runs",))
    with jax.set_mesh(mesh):
        assert set(map_on_threads(lambda _: jax.sharding.get_mesh(), range(4), 2)) == {mesh}


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_or_an_interrupt_reaches_the_caller_and_ends_the_work(error):
    begun = []

    def work(chunk):
        begun.append(chunk)
        if chunk == 3 and error is KeyboardInterrupt:
            signal.raise_signal(signal.SIGINT)
        elif chunk == 3:
            raise error

    with pytest.raises(error):
        list(map_on_threads(work, range(1000), 2))
    assert len(begun) <= 8
