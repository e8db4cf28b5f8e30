"""Put the host in the place of CUDA's runtime, driver and compiler."""

import ctypes
import hashlib
import importlib.util
import os
import re
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
_CUPY = Path(importlib.util.find_spec("cupy").origin).parent
_CACHE = Path(tempfile.gettempdir(), f"relion-racer-emulator-{os.getuid()}")
_RUNTIME = {
    "ignore": "_ensure_context eventRecord eventDestroy hostRegister",
    "no": "streamIsCapturing pointerGetMemoryType deviceCanAccessPeer",
    "handle": "eventCreate eventCreateWithFlags",
    "version": "driverGetVersion runtimeGetVersion",
    "wait": "streamSynchronize deviceSynchronize eventSynchronize",
    "malloc": "malloc hostAlloc",
    "free": "free freeHost",
    "memcpy": "memcpy memcpyAsync",
    "memset": "memset memsetAsync",
    **{name: name for name in ("getDevice", "setDevice", "getDeviceCount", "deviceGetAttribute", "eventQuery")},
}
_GIVE_OBJECTS = {"ignore", "wait", "free", "memcpy", "memset", "setDevice", "eventQuery"}
_alive = []


def _built(source, suffix, *command):
    """The compiler's output, kept between runs."""
    path = _CACHE / f"{hashlib.sha1(repr((source, command)).encode()).hexdigest()}{suffix}"
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=_CACHE) as scratch:
            Path(scratch, "source").write_text(source)
            subprocess.run([*command, "-O2", "-w", "-fPIC", "-o", "new", "source"], cwd=scratch, check=True)
            os.replace(f"{scratch}/new", path)
    return path


def _compiled(source, *command):
    return ctypes.PyDLL(str(_built(source, ".so", *command, "-shared")))


def _redirect(module, name, function):
    """Cython modules find each other's functions in capsules, when they are imported."""
    _alive.append(function)
    ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(module.__pyx_capi__[name]), function)
    setattr(module, name, function)


@ctypes.PYFUNCTYPE(ctypes.c_ssize_t, ctypes.py_object)
def _load_module(source):
    _alive.append(source.decode())
    return len(_alive) - 1


@ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_ssize_t, ctypes.py_object)
def _get_kernel(module, name):
    source, headers = _alive[module], _CUPY / "_core/include"
    entry = (
        f'extern "C" void entry(void **a, unsigned n) {{ run_threads<{int("_sdata_raw" in source)}>({name}, a, n); }}'
    )
    flags = "-std=c++17", "-fpermissive", "-fno-strict-aliasing", f"-I{_CACHE}", f"-I{headers}"
    # Parsing the headers would take most of each kernel's time, so they are precompiled.
    common = (HERE / "kernel.hpp").read_text() + "#include <cupy/complex.cuh>\n#include <cupy/carray.cuh>\n"
    header = _built(common, ".gch", "g++", "-xc++-header", *flags).with_suffix("")
    library = _compiled(f"{source}\n{entry}", "g++", "-xc++", "-include", str(header), *flags)
    _alive.append(library)
    return ctypes.cast(library.entry, ctypes.c_void_p).value


def _without_compiling(source, *_, **__):
    from cupy.cuda.function import Module

    module = Module()
    module.load(source.encode())
    return module


def _import_cufft():
    """CuPy's module is linked against the library, so it gets one that has the names and nothing else."""
    (module,) = _CUPY.glob("cuda/cufft.*.so")
    names = sorted(set(re.findall(r"(?<=\0)cufft[A-Z]\w+(?=\0)", module.read_text("latin-1"))))
    source = "".join(f"int {name}(void) {{ return 1; }}\n" for name in names)
    _compiled(source, "gcc", "-xc", "-Wl,-soname,libcufft.so.11,--default-symver")
    importlib.import_module("cupy.cuda.cufft")


def install():
    """Before anything else imports CuPy. Returns the library that holds the counts."""
    for header in ("cupy/atomics.cuh", "thrust/detail/config/namespace.h"):  # only a GPU's compiler has or needs these
        (_CACHE / header).parent.mkdir(parents=True, exist_ok=True)
        (_CACHE / header).touch()
    os.environ["CUPY_ACCELERATORS"] = ""  # as the product sets it, but CuPy is imported here first
    from cupy_backends.cuda.api import driver, runtime

    cuda = _compiled((HERE / "cuda.c").read_text(), "gcc", "-xc")
    for ours, theirs in _RUNTIME.items():
        function = cuda[f"cu_{ours}"]
        function.restype = ctypes.py_object if ours in _GIVE_OBJECTS else ctypes.c_ssize_t
        for name in theirs.split():
            _redirect(runtime, name, function)
    runtime.getDeviceProperties = lambda _: {"name": b"emulated"}
    _redirect(driver, "moduleLoadData", _load_module)
    _redirect(driver, "moduleGetFunction", _get_kernel)
    _redirect(driver, "launchKernel", cuda.cu_launchKernel)
    _redirect(driver, "moduleUnload", cuda.cu_ignore)

    from cupy.cuda import compiler

    compiler._compile_module_with_cache = _without_compiling
    _import_cufft()
    return cuda
