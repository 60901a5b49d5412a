"""Compiling C kernels for this processor."""

import ctypes
import functools
import shlex
import subprocess
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from wolbfem.support.cache import cached_library, compiler_command, processor_flags
from wolbfem.support.errors import SolverError

_FLAGS = ("-O3", "-std=gnu11", "-fno-math-errno", "-ffp-contract=fast", "-fPIC", "-shared", "-w")
_SCHEDULING = ("-fschedule-insns", "-fsched-pressure")  # only gcc has these, so they are dropped if refused
_ERROR_LENGTH = 2000  # characters of the compiler's output: about a screen


@functools.cache
def source_of(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def vector_header(dtype: DTypeLike) -> str:
    """Give the text that a kernel begins with, which defines the types `real` and `vector`."""
    return f"typedef {'float' if np.dtype(dtype) == np.float32 else 'double'} real;\n" + source_of("vectors.h")


def address(array: np.ndarray | None) -> int | None:
    """Give the address of a C-contiguous array, several times faster than `array.ctypes.data` does."""
    return None if array is None or not array.size else ctypes.addressof(ctypes.c_char.from_buffer(array))


def load_kernel(source: str) -> ctypes.CDLL:
    """Compile and load C code, by the variables CC and WOLBFEM_CFLAGS as they are now. Not collective."""
    return _load(source, compiler_command(), processor_flags())


@functools.cache
def _load(source: str, compiler: tuple[str, ...], targets: tuple[tuple[str, ...], ...]) -> ctypes.CDLL:
    commands = [(*compiler, *_FLAGS, *target, *scheduling) for target in targets for scheduling in (_SCHEDULING, ())]
    with cached_library("kernels", (source, commands), functools.partial(_compile, source, commands)) as library:
        return ctypes.CDLL(str(library))


def _compile(source: str, commands: list[tuple[str, ...]], folder: Path) -> Path:
    """Compile by the first of the commands that works."""
    library = folder / "kernel.so"
    for command in commands:
        arguments = [*command, "-x", "c", "-", "-o", str(library), "-lm"]
        try:
            done = subprocess.run(arguments, input=source, capture_output=True, encoding="utf-8", errors="replace")
        except OSError:
            raise SolverError(f"no C compiler: install gcc, or set CC (tried {command[0]!r})") from None
        if done.returncode == 0:
            return library
    raise SolverError(f"the C compiler failed, as `{shlex.join(command)}`:\n{done.stderr[-_ERROR_LENGTH:]}")
