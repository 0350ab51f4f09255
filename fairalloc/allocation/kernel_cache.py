"""Keep compiled kernels on disk, so that a machine compiles each of them once.

Numba's own cache follows the path of the source, which is new for every executor, and lets all
workers compile side by side. This one follows the source's content, and has a lock. Numba still
tells processors apart, so a kernel is never loaded on one that it wasn't compiled for.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import caching
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock

_CONFIG: Any = numba.config
_PACKAGE = Path(__file__).parents[1]
#: Where ``scripts/package`` puts the kernels that it ships. Jobs only read them.
SHIPPED = _PACKAGE / "compiled"
# Imports inside a function are left out, as compiled code sees only a module's globals.
_IMPORT = re.compile(r"^(?:from|import) (fairalloc[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_DIGESTS: set[str] = set()


@functools.cache
def cache_folder() -> Path | None:
    """Return the first folder that can hold this machine's kernels, if there is one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    options = [Path(_CONFIG.CACHE_DIR, "fairalloc")] if _CONFIG.CACHE_DIR else []
    if not SHIPPED.exists():  # else each executor has a copy of the package to itself
        options.append(_PACKAGE / "__pycache__" / "kernels")
    options += [Path(home, "fairalloc")] * os.path.isabs(home)
    with contextlib.suppress(OSError):
        shared = Path(tempfile.gettempdir(), f"fairalloc-{getattr(os, 'getuid', str)()}")
        options.append(shared)
    for folder in options:
        with contextlib.suppress(OSError):
            folder.mkdir(0o700 if folder.name.startswith("fairalloc-") else 0o777, True, True)
            # Kernels are code, so a folder that another user could have made in /tmp won't do.
            if not folder.name.startswith("fairalloc-") or _is_private(folder):
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def folders() -> list[Path]:
    """Return where kernels are looked for."""
    return list(filter(None, [SHIPPED, cache_folder()]))


def current_files() -> list[Path]:
    """Return this machine's files for the kernels that are imported, and not for older source."""
    folder = cache_folder()
    found = [file for one in _DIGESTS for file in folder.glob(f"*-{one}.*")] if folder else []
    return [file for file in found if file.suffix != ".lock"]


def _is_private(folder: Path) -> bool:
    found = folder.lstat()
    return sys.platform == "win32" or (found.st_uid == os.getuid() and not found.st_mode & 0o022)


def cached(dispatcher: Any) -> Any:
    """Give a Numba function this cache."""
    function, compile_now = dispatcher.py_func, dispatcher.compile
    dispatcher._cache = _Caches(function)
    # Hashed now, since an upgrade may replace the source under a running job.
    name = f"{digest(function.__module__)}_{function.__name__}"

    def compile_once(signature: Any) -> Any:
        # Numba's lock comes first, or two threads could each wait for what the other holds.
        with global_compiler_lock, locked(name):
            return compile_now(signature)

    dispatcher.compile = compile_once
    return dispatcher


@contextlib.contextmanager
def locked(name: str, wait: bool = True) -> Iterator[bool]:
    """Keep the machine's other processes out of such a block, where files can be locked.

    Without `wait`, yield False if one of them is in it.
    """
    with contextlib.ExitStack() as stack:
        ours = True
        if sys.platform != "win32" and (folder := cache_folder()):
            import fcntl

            try:
                file = stack.enter_context(open(folder / f"{name}.lock", "a"))
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except OSError as error:
                ours = not isinstance(error, BlockingIOError)
        yield ours


class _Caches(caching.NullCache):
    """Loads from the shipped kernels or the machine's, and saves to the machine's."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in folders():
            # A file that can't be read, whatever the reason, is as good as none.
            with contextlib.suppress(Exception):
                if found := _cache_in(folder)(self._function).load_overload(signature, context):
                    return found
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if folder := cache_folder():
            with contextlib.suppress(Exception):  # as on a full disk: the job needs no cache
                _cache_in(folder)(self._function).save_overload(signature, compiled)


@functools.cache
def _cache_in(folder: Path) -> Any:
    """Return Numba's class of cache, for this `folder`."""

    class Locator(caching.InTreeCacheLocator):
        digest: str

        @classmethod
        def from_function(cls, function: Any, file: str) -> "Locator":
            locator = cls(function, file)
            # Numba checks only a kernel's own file, though it includes the kernels that it calls.
            locator.digest = digest(function.__module__)
            return locator

        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> str:
            return self.digest

        get_disambiguator = get_source_stamp

    impl = type("Impl", (caching.CompileResultCacheImpl,), {"_locator_classes": [Locator]})
    return type("Cache", (caching.FunctionCache,), {"_impl_class": impl})


@functools.cache
def digest(module: str) -> str:
    """Hash a module with all that it imports from fairalloc, and what it would be compiled for."""
    sources, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name] = _source(name)
            for parent, names in _IMPORT.findall(sources[name]):
                waiting += [parent, *(f"{parent}.{one}" for one in re.findall(r"\w+", names))]
    features = get_host_cpu_features() if _CONFIG.CPU_FEATURES is None else _CONFIG.CPU_FEATURES
    processor = _CONFIG.CPU_NAME or binding.get_host_cpu_name(), features
    target = numba.__version__, sys.version_info[:2], _CONFIG.BOUNDSCHECK, processor
    found = hashlib.sha256(repr((sorted(sources.items()), target)).encode()).hexdigest()[:12]
    _DIGESTS.add(found)
    return found


@functools.cache
def _source(name: str) -> str:
    """Return the source of one of fairalloc's modules, or nothing if `name` is none of them."""
    path = "/".join(name.split(".")[1:]) or "__init__"
    for file in f"{path}.py", f"{path}/__init__.py":
        if (found := resources.files("fairalloc") / file).is_file():
            return found.read_text("utf-8")
    return ""
