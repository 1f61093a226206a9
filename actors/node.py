"""One node of a Ray that lasts as long as a command: `python -m ats_ray.actors.node`, on every node of a batch job.

Ray's own `symmetric-run` gives nodes 30 s to join, and ends by stopping every Ray on its machines. This one waits for
slow nodes, and ends only what it started.
"""

import argparse
import logging
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import ray

_JOIN_SECONDS, _POLL_SECONDS, _END_SECONDS = 600, 0.5, 30
_MISSES = 3  # in a row, after which the head is taken to be gone
# Fixed ports would clash with another job's on a shared node.
_FREE_PORTS = ("--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--address", required=True, help="HOST:PORT of the head")
    parser.add_argument("--rank", type=int, default=os.environ.get("SLURM_PROCID"), help="0 on the head")
    parser.add_argument("--nodes", type=int, required=True)
    parser.add_argument("--cpus", type=int, required=True, help="of this node")
    parser.add_argument("command", nargs="+", help="runs on the head, once all nodes have joined")
    given = parser.parse_args()
    host, _, port = given.address.rpartition(":")
    if given.rank:
        _wait_for("the head node", lambda: _listens(host, port))
    elif _listens(host, port):
        sys.exit(f"Error: Something already listens at {given.address}; submit the job again.")
    role = [f"--address={given.address}"] if given.rank else ["--head", f"--port={port}", "--include-dashboard=false"]
    start = [sys.executable, "-m", "ray.scripts.scripts", "start", "--block", f"--num-cpus={given.cpus}"]
    # In the usual folder, Ray would leave this cluster's address for the user's next ray.init to find. A job's TMPDIR
    # is often too long for a socket.
    own = Path(os.environ.get("RAY_TMPDIR", "/tmp"), f"ats-ray-{os.environ.get('SLURM_JOB_ID', os.getpid())}")
    node = subprocess.Popen(
        [*start, *role, *_FREE_PORTS], stdout=subprocess.DEVNULL, env=os.environ | {"RAY_TMPDIR": str(own)}
    )
    try:
        if given.rank:
            return _serve(node, host, port)
        _wait_for("Ray to start", lambda: _listens(host, port), node)
        with ray.init(address=given.address, logging_level=logging.ERROR):
            _wait_for(f"{given.nodes} nodes", lambda: sum(each["Alive"] for each in ray.nodes()) >= given.nodes, node)
        return subprocess.call(given.command)
    finally:
        node.terminate()
        node.wait(_END_SECONDS)


def _serve(node: subprocess.Popen[bytes], host: str, port: str) -> int:
    """Until the head has gone. The job's status is the head's alone, since a run outlives a lost node."""
    misses = 0
    while misses < _MISSES and node.poll() is None:
        time.sleep(2 * _POLL_SECONDS)
        misses = 0 if _listens(host, port) else misses + 1
    return 0


def _wait_for(what: str, happened: Callable[[], bool], node: subprocess.Popen[bytes] | None = None) -> None:
    deadline = time.monotonic() + _JOIN_SECONDS
    while not happened():
        if node is not None and node.poll() is not None:
            sys.exit(f"Error: Ray ended while we waited for {what}; its own message is above.")
        if time.monotonic() > deadline:
            sys.exit(f"Error: Waited {_JOIN_SECONDS} s for {what}; check that the job's nodes can reach one another.")
        time.sleep(_POLL_SECONDS)


def _listens(host: str, port: str) -> bool:
    try:
        socket.create_connection((host, int(port)), 10).close()
    except OSError:
        return False
    return True


if __name__ == "__main__":
    sys.exit(main())
