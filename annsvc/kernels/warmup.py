"""Compile the typed kernels ahead of need. `python -m annsvc.kernels.warmup` fills the cache and exits.

The compiler is mostly Python, so on a thread it would hold the GIL against every query. It runs in a process of its
own, which hands back through a pipe whatever it could not write to the cache.
"""

import contextlib
import hashlib
import importlib
import logging
import os
import pickle
import pkgutil
import subprocess
import sys
import threading
import time
from concurrent.futures import Future

from annsvc import kernels
from annsvc.kernels import cache, rerank, selection
from annsvc.kernels.jit import TypedKernel

log = logging.getLogger("annsvc")

_HELPER = "import sys; sys.path[:] = sys.argv[2:]; from annsvc.kernels import warmup; warmup._help(int(sys.argv[1]))"
_MARK = b"\0annsvc kernels\0"  # Start-up hooks and Numba's debugging options may print before it.
_warming: dict[int, Future[None]] = {}  # By process, since a forked child has neither the thread nor the helper.


def compile_in_background() -> Future[None]:
    """Have every typed kernel compiled, without holding up this process. Only the first call starts anything.

    The future never fails: whatever is left uncompiled is compiled by the first call that needs it.
    """
    fresh: Future[None] = Future()
    if (warming := _warming.setdefault(os.getpid(), fresh)) is fresh:
        fresh.set_running_or_notify_cancel()
        threading.Thread(target=_warm, args=[fresh], name="annsvc-warmup", daemon=True).start()
    return warming


def compile_all() -> None:
    """Load or compile every typed kernel in this thread. It takes a moment if they are all in the cache."""
    for kernel in _typed_kernels():
        kernel.prepare()


def load_cached() -> None:
    """Load the typed kernels that are compiled already. Each would otherwise stall the queries of its first use."""
    for kernel in _typed_kernels():
        if cache.read(kernel.key):
            kernel.prepare()


def _typed_kernels() -> list[TypedKernel]:
    """The simplest first. Before them come the last steps of a first answer, whose caller is compiling the others."""
    modules = [importlib.import_module(each.name) for each in pkgutil.iter_modules(kernels.__path__, "annsvc.kernels.")]
    found = {value: None for module in modules for value in vars(module).values() if isinstance(value, TypedKernel)}
    first = rerank.finish, selection.list_between
    return sorted(found, key=lambda each: (*(each is not one for one in first), each.py_func.__code__.co_argcount))


def _warm(done: Future[None]) -> None:
    try:
        keys = [kernel.key for kernel in _typed_kernels()]
        if not all(map(cache.read, keys)):
            # Of many processes that start together, such as a node's shards, one runs a helper for all.
            with cache.claim(hashlib.sha256("".join(keys).encode()).hexdigest()):
                if not all(map(cache.read, keys)):
                    cache.held.update(_run_helper())
    except Exception as error:
        log.info("kernels will be compiled as they are needed, since that failed in the background: %s", error)
    finally:
        done.set_result(None)


def _run_helper() -> dict[str, bytes]:
    if getattr(sys, "frozen", False) or "python" not in os.path.basename(sys.executable).lower():
        raise RuntimeError(f"{sys.executable!r} is not a Python interpreter")
    command = [sys.executable, "-P", "-c", _HELPER, str(os.getpid()), *map(str, sys.path)]
    # In a session of its own, so that Ctrl-C in a terminal or a notebook does not reach it.
    helper = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, start_new_session=True)
    if helper.returncode:
        raise RuntimeError(helper.stderr.decode(errors="replace").strip() or f"status {helper.returncode}")
    return pickle.loads(helper.stdout.rpartition(_MARK)[2])


def _help(parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    with contextlib.suppress(OSError):
        os.nice(5)
    compile_all()
    sys.stdout.flush()
    sys.stdout.buffer.write(_MARK + pickle.dumps(cache.held))


if __name__ == "__main__":
    compile_all()
    if cache.held:
        sys.exit(f"the kernels compiled, but {cache.folder()} cannot be written")
