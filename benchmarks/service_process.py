"""A service for the benchmarks to talk to."""

import socket
import subprocess
import sys
from contextlib import contextmanager

import psutil


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def running_service(*flags, port=None):
    """Gives its address and its process."""
    port = port or free_port()
    url, command = f"http://127.0.0.1:{port}", [sys.executable, "-m", "ats_ray", "serve", "--port", str(port), *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            if not any(url in line for line in process.stdout):
                raise SystemExit("The service did not start.")
            yield url, psutil.Process(process.pid)
        finally:
            process.terminate()
