"""Run installed copies of empi and libltfat. Each gives its fit of the traces and its CPU time a trace."""

import ctypes
import json
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np


def children_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def empi(program, traces, atoms):
    """All traces are segments of one run on one thread, so that they share its start-up and planning."""
    scale = np.abs(traces).max(axis=1, keepdims=True)
    with tempfile.TemporaryDirectory() as folder:
        source, book = Path(folder, "traces.bin"), Path(folder, "book.json")
        (traces / scale).tofile(source)
        options = (
            f"--input64 --gabor -o local -i {atoms} -r 1e-15 --cpu-threads 1 --segment-size {traces.shape[1]}"
        )
        start = children_cpu()
        subprocess.run([program, source, book, *options.split()], check=True, capture_output=True)
        seconds = children_cpu() - start
        segments = json.loads(book.read_text())["segments"]
    fitted = np.zeros_like(traces)
    for row, segment in zip(fitted, segments, strict=True):
        for atom in segment["channels"][0]["atoms"]:
            u = np.arange(len(row)) - atom["t0_s"]
            envelope = atom["amplitude"] * np.exp(-np.pi * (u / atom["scale_s"]) ** 2)
            row += envelope * np.cos(2 * np.pi * atom["f_Hz"] * u + atom["phase"])
    return fitted * scale, seconds / len(traces)


def ltfat(library, traces, atoms, padding=2, smallest=32, largest=None):
    """Plain pursuit with Gaussian windows of M = 32, 64, ... channels at hop M/4.

    Only the decomposition is timed, at its best of five: not the planning, and not the synthesis.
    """
    library = ctypes.CDLL(str(library))

    def call(name, *arguments):
        status = getattr(library, f"ltfat_dgtrealmp_{name}_d")(*arguments)
        if status < 0:
            raise RuntimeError(f"libltfat's {name} failed with status {status}")
        return status

    samples = traces.shape[1]
    power = 1 << (samples - 1).bit_length()
    settings, state = ctypes.c_void_p(), ctypes.c_void_p()
    call("parbuf_init", ctypes.byref(settings))
    sizes = [1 << k for k in range(31) if smallest <= 1 << k <= max(largest or power // 2, smallest)]
    for size in sizes:
        call("parbuf_add_gausswin", settings, size // 4, size)
    call("setparbuf_maxatoms", settings, ctypes.c_size_t(atoms))
    call("setparbuf_snrdb", settings, ctypes.c_double(200))
    length = call("getparbuf_siglen", settings, padding * power)
    call("init", settings, length, ctypes.byref(state))
    coefficients = [
        np.zeros(call("getparbuf_coeflen", settings, length, k), complex) for k in range(len(sizes))
    ]
    pointers = (ctypes.c_void_p * len(sizes))(*(array.ctypes.data for array in coefficients))
    scale = np.abs(traces).max(axis=1, keepdims=True)
    padded = np.pad(traces / scale, [(0, 0), (0, length - samples)])
    fitted, seconds = np.zeros_like(padded), np.full(len(traces), np.inf)
    for _ in range(5):
        for row, trace in enumerate(padded):
            start = time.process_time()
            call("execute_decompose", state, ctypes.c_void_p(trace.ctypes.data), pointers)
            seconds[row] = min(seconds[row], time.process_time() - start)
            call("execute_synthesize", state, pointers, None, ctypes.c_void_p(fitted[row].ctypes.data))
    call("done", ctypes.byref(state))
    call("parbuf_done", ctypes.byref(settings))
    return fitted[:, :samples] * scale, seconds.mean()
