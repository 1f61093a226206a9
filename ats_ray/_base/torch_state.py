"""The process-wide torch settings under which our numerics run."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


def use_one_thread() -> None:
    """Our products are too small to gain from threads, and denormals slow them a hundredfold."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


@contextmanager
def own_process_state() -> Iterator[None]:
    """Set torch up as the actors have it, and give the caller's settings back afterwards."""
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    flushing = bool(torch.tensor(1e-30, dtype=torch.float32) * 1e-10 == 0)
    use_one_thread()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        torch.set_num_threads(threads)
        torch.set_flush_denormal(flushing)
        torch.set_default_dtype(dtype)
