"""Compiles the kernels for a device, keeps them in a cache on disk, and launches them."""

from __future__ import annotations

import atexit
import contextlib
import hashlib
import logging
import os
import shutil
import tempfile
import threading
import warnings
from pathlib import Path
from typing import Any

from liftcore.runtime import declarations
from liftcore.runtime.arguments import Argument, Signature
from liftcore.runtime.cuda import nvcc, sources
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.runtime.cuda.sources import Variant

_loaded: dict[tuple[Gpu, Variant], CudaKernels] = {}
_loading = threading.Lock()


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "liftcore"


def _compile(gpu: Gpu, source: str, cache: Path | str) -> Any:
    from pycuda import compiler

    kind, architecture = gpu.target()
    options = {"nvcc": nvcc.working().path, "options": sources.NVCC_OPTIONS, "no_extern_c": True}
    options |= {"arch": architecture, "cache_dir": str(cache)}

    def build() -> Any:
        try:
            if kind == "cubin":
                return compiler.SourceModule(source, **options)
            return gpu.driver.module_from_buffer(compiler.compile(source, target=kind, **options))
        except gpu.driver.CompileError as error:
            said = " ".join(str(error.stderr or error.stdout or error.msg).split())
            raise RuntimeError(
                f"nvcc cannot compile for {gpu.name} ({gpu.architecture}): {said[:600]}"
            ) from None

    # nvcc 12 remarks on every older architecture, and a user can do nothing about that. The filter
    # stays, since restoring the old ones would undo other threads' changes.
    warnings.filterwarnings("ignore", "The CUDA compiler succeeded")
    return gpu.call(build)


def _cached_module(gpu: Gpu, source: str, title: str) -> Any:
    """PyCUDA does not write its cache atomically, so its folder appears only when it is whole."""
    facts = [source, *sources.NVCC_OPTIONS, *gpu.target(), nvcc.working().version]
    entry = cache_folder() / hashlib.sha256("\n".join(facts).encode()).hexdigest()[:32]
    if os.path.isdir(entry):
        # Another PyCUDA would file the same code anew, which fails in a read-only folder.
        with contextlib.suppress(OSError):
            return _compile(gpu, source, entry)
    logging.getLogger("liftcore").warning(
        "liftcore: compiling %s for %s, once", title, gpu.architecture
    )
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        staging = tempfile.mkdtemp(dir=entry.parent)
    except OSError:
        staging = tempfile.mkdtemp()
    try:
        module = _compile(gpu, source, staging)
        with contextlib.suppress(OSError):  # another process was quicker, or the cache is read-only
            os.rename(staging, entry)
        return module
    finally:
        shutil.rmtree(staging, ignore_errors=True)


class CudaKernels:
    """The kernels of one source, on one device."""

    def __init__(self, gpu: Gpu, source: str, title: str = "kernels") -> None:
        self._gpu = gpu
        self._declared = declarations.kernels_in(source)
        self._signatures = {
            name: Signature(name, kernel.parameters, on_gpu=True)
            for name, kernel in self._declared.items()
        }
        self._module = _cached_module(gpu, source, title)
        self._functions = {
            name: gpu.call(self._module.get_function, name).prepare(signature.formats)
            for name, signature in self._signatures.items()
        }
        atexit.register(self._unload)

    def _unload(self) -> None:
        # PyCUDA complains about a module that is dropped without its context.
        if self._gpu.alive:
            self._gpu.call(vars(self).clear)

    def block_size(self, name: str) -> int:
        return self._declared[name].block

    def registers(self, name: str) -> int:
        attribute = self._gpu.driver.function_attribute.NUM_REGS
        return int(self._gpu.call(self._functions[name].get_attribute, attribute))

    def launch(
        self, name: str, *arguments: Argument, threads: int = 1, shared_bytes: int = 0
    ) -> None:
        """Start at least `threads` threads, in blocks of the size that the kernel declares."""
        block = self.block_size(name)
        self._gpu.call(
            self._functions[name].prepared_call,
            (-(-threads // block), 1),
            (block, 1, 1),
            *self._signatures[name].values(arguments),
            shared_size=shared_bytes,
        )


def load_kernels(gpu: Gpu, variant: Variant) -> CudaKernels:
    with _loading:
        if (gpu, variant) not in _loaded:
            _loaded[gpu, variant] = CudaKernels(gpu, sources.source_of(variant), variant.file)
        return _loaded[gpu, variant]


def _stamp(name: str) -> Path:
    return (
        cache_folder()
        / f"ready-{hashlib.sha256((sources.digest() + name).encode()).hexdigest()[:32]}"
    )


def note_compiled(name: str = "") -> None:
    """Record that the cache has the kernels of this name, or without one all of them."""
    with contextlib.suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        _stamp(name).touch()


def were_compiled(name: str) -> bool:
    """Tell it without starting the driver, and so for whatever device came last."""
    return os.path.exists(_stamp(name)) or os.path.exists(_stamp(""))
