"""The process-wide torch settings under which our numerics run."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch


class _Callers:
    """The settings that the first of several threads found. The last to leave puts them back."""

    lock, count, threads, dtype = threading.Lock(), 0, 1, torch.float32


def use_one_thread() -> None:
    """Our products are too small to gain from threads, and denormals slow them a hundredfold."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    # After freeing a block this large, glibc keeps smaller ones for reuse, which halves the cost of a pass.
    np.empty(31 << 20, np.uint8)


@contextmanager
def on_cpu() -> Iterator[None]:
    """New tensors are made on the CPU, whatever the default device is. Importing DeepXDE makes it the GPU."""
    with nullcontext() if torch.empty(0).device.type == "cpu" else torch.device("cpu"):
        yield


@contextmanager
def own_process_state() -> Iterator[None]:
    """Set torch up as the actors have it, and give the caller's settings back afterwards."""
    flushing = bool(torch.tensor(1e-30, dtype=torch.float32, device="cpu") * 1e-10 == 0)  # each thread has its own
    with _Callers.lock:
        if not _Callers.count:
            _Callers.threads, _Callers.dtype = torch.get_num_threads(), torch.get_default_dtype()
        _Callers.count += 1
        use_one_thread()
        torch.set_default_dtype(torch.float32)
    try:
        with on_cpu(), torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        torch.set_flush_denormal(flushing)
        with _Callers.lock:
            _Callers.count -= 1
            if not _Callers.count:
                torch.set_num_threads(_Callers.threads)
                torch.set_default_dtype(_Callers.dtype)
