"""Precision, compiler options and threads. Nothing here outlives the call that asked for it."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxrv import cache
from jaxrv.errors import InputError

Item = TypeVar("Item")
Output = TypeVar("Output")
_MOST_PROGRAMS = 24  # of one function, in memory. A survey would otherwise hold all that it has met.
_SURELY_FREE = 2e8  # bytes
_thread = threading.local()  # `stopped` is set in the threads of `side_by_side`


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Float64 and one BLAS thread, so that a seed gives the same bits on any number of cores."""
    with _float64(), _one_blas_thread():
        yield


@functools.cache
def _blas() -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done once, with SciPy's own BLAS loaded."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


def _one_blas_thread() -> contextlib.AbstractContextManager:
    return _blas().limit(limits=1)


def alone_in_process() -> None:
    """Set JAX up for a process that runs only jaxrv. We wait for every call, so a handover only costs time."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)


@contextlib.contextmanager
def _float64() -> Iterator[None]:
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def devices() -> list[jax.Device]:
    """Give the device that `jax.default_device` names, or else all of this process's."""
    named = jax.config.jax_default_device  # type: ignore[attr-defined]
    if named is None:
        return jax.local_devices()
    return jax.local_devices(backend=named)[:1] if isinstance(named, str) else [named]


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def on_host(array: np.ndarray) -> Any:
    """As an argument that keeps its program on the CPU: a small call would not repay the trip to a GPU."""
    with contextlib.suppress(RuntimeError):  # the user may have turned the CPU off
        return array if on_cpu() else jax.device_put(array, jax.local_devices(backend="cpu")[0])
    return array


def cores() -> int:
    """Count the cores that this thread may spread its work over."""
    if hasattr(_thread, "stopped"):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_memory(needed: float, advice: str) -> None:
    """Refuse a run that needs so many bytes, if the machine does not have them."""
    if needed < _SURELY_FREE:
        return
    import psutil

    if needed > (free := psutil.virtual_memory().available):
        raise InputError(
            f"this run needs about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free. {advice}"
        )


def _compiler_options() -> dict[str, Any]:
    if not on_cpu():
        return {}
    # The higher levels take a third longer to compile, and run no faster. XLA stops at 256-bit vectors unless asked.
    wide: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if "avx512f" in cache.processor_features() else {}
    return {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True, **wide}


def stop_if_asked() -> None:
    """End a thread of `side_by_side` whose work is no longer wanted."""
    if hasattr(_thread, "stopped") and _thread.stopped.is_set():
        raise CancelledError


class Compiled(Generic[Output]):
    """`jax.jit` with our compiler options. Threads that need one program compile it once between them.

    `keep` says of the arguments whether they bring in no code but ours, so that the program may be kept on disk.
    """

    def __init__(self, function: Callable[..., Output], keep: Callable[..., bool] = lambda *_: False) -> None:
        self._function, self._keep, self._lock = function, keep, threading.Lock()
        self._programs: dict[Hashable, jax.stages.Compiled] = {}

    def __call__(self, *arguments: object) -> Output:
        return self.for_arguments(*arguments)(*arguments)

    def for_arguments(self, *arguments: object) -> Callable[..., Output]:
        """Give the program for arguments with these shapes, which is quicker to call many times."""
        stop_if_asked()
        leaves, structure = jax.tree.flatten(arguments)
        signature = (_device(leaves), structure, *((np.shape(leaf), _kind(leaf)) for leaf in leaves))
        # It is built in a thread, since a compilation cannot be interrupted.
        return self._programs.get(signature) or side_by_side(lambda _: self._build(signature, arguments), [None])[0]

    def _build(self, signature: Hashable, arguments: tuple) -> jax.stages.Compiled:
        def make(traced: Callable) -> jax.stages.Compiled:
            lowered = jax.jit(traced).lower(*arguments)
            try:
                return lowered.compile(_compiler_options())
            except jax.errors.JaxRuntimeError:  # a later JAX may lack one of the options, which only add speed
                return lowered.compile()

        with self._lock:
            if signature in self._programs:
                return self._programs[signature]
            for oldest in list(self._programs)[: 1 - _MOST_PROGRAMS] if cache.folder() else ():
                del self._programs[oldest]
            if self._keep(*arguments) and len(devices()) == 1:
                description, device = repr((on_cpu(), signature)), _device(jax.tree.leaves(arguments))
                return self._programs.setdefault(signature, cache.kept(self._function, description, device, make))
            return self._programs.setdefault(signature, make(self._function))


def _device(leaves: list[Any]) -> Any:
    """A program runs where its arguments were put, and otherwise on the default device."""
    placed = (next(iter(leaf.devices())) for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed)
    return next(placed, None) or devices()[0]


def _kind(leaf: Any) -> Any:
    sharded = isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1
    return getattr(leaf, "dtype", type(leaf)), leaf.sharding if sharded else None


def side_by_side(function: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
    """Map over threads. Compiled calls release the interpreter; XLA's own threads gain nothing here.

    After an interrupt or an error it does not wait, and the other threads stop at their next compiled call.
    """
    stopped, own = threading.Event(), devices()

    def call(item: Item) -> Output:
        _thread.stopped = stopped
        # A BLAS built on OpenMP keeps its limit for each thread. This one ends with the pool, so none is restored.
        _blas().select(threading_layer="openmp").limit(limits=1)
        with _float64(), jax.default_device(own[0] if len(own) == 1 else None):
            return function(item)

    # Programs that span devices must be launched in one order on all of them.
    pool = ThreadPoolExecutor(cores() if len(own) == 1 else 1)
    try:
        return list(pool.map(call, items))
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)


def shard_walkers(ensemble: Output, axis: int = 0) -> Output:
    """Spread this axis of every array over the devices, where it divides evenly."""
    own = devices()
    if len(own) == 1 or jax.tree.leaves(ensemble)[0].shape[axis] % (2 * len(own)):
        return ensemble
    mesh, axes = jax.sharding.Mesh(np.array(own), ("walkers",)), [None] * axis
    return jax.device_put(ensemble, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(*axes, "walkers")))
