"""Many clients at once, and then a kill of the service and all its processes while they go on.

Each client checks every reply against a local sampler of its own seed, so no round can be lost or crossed unseen.
"""

import argparse
import statistics
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import numpy as np
import psutil
import torch
from common import Results, print_table, scratch_folder
from service_process import free_port, running_service

import ats_ray as ats

_SAMPLES, _AFTERWARDS = 60, 30


def client(url, seed, pause, stop, tally):
    arguments = ats.Box([-1] * 10, [1] * 10), 1000, 4
    service, rng = ats.connect(url, timeout=300), np.random.default_rng(seed)
    local, remote, send = ats.Sampler(*arguments, seed=seed), service.sampler(*arguments, seed=seed), service._send

    def counted(*request):
        tally["sent"] += 1
        return send(*request)

    service._send = counted  # the client repeats a request that fails, which would hide a lost reply
    while not stop.wait(rng.uniform(0, 2 * pause)):
        scores = rng.random(4000) ** -2  # with a heavy tail, so that points move
        tally["wrong"] += not np.array_equal(remote.ask(), local.ask())
        tally["wrong"] += not np.array_equal(remote.tell(scores), local.tell(scores))
        tally["replies"] += 2


def megabytes(process):
    """The service and all of Ray, with shared pages counted once where the system can."""
    total = 0
    for member in [process, *process.children(recursive=True)]:
        with suppress(psutil.Error):
            memory = member.memory_full_info()
            total += getattr(memory, "pss", memory.uss)
    return total / 2**20


def soak(clients, seconds, pause):
    torch.set_num_threads(1)
    stop, tallies, memory, port = threading.Event(), [Counter() for _ in range(clients)], [], free_port()
    with scratch_folder() as state, ThreadPoolExecutor(clients) as pool, ExitStack() as stack:
        stack.callback(stop.set)
        with running_service("--state", state, port=port) as (url, process):
            runs, began = (
                [pool.submit(client, url, k, pause, stop, tallies[k]) for k in range(clients)],
                time.monotonic(),
            )
            for sample in range(1, _SAMPLES + 1):
                time.sleep(max(began + seconds * sample / _SAMPLES - time.monotonic(), 0))
                memory.append(megabytes(process))
            before = sum(tallies, Counter())
            for member in [process, *process.children(recursive=True)]:
                with suppress(psutil.Error):
                    member.kill()
        with running_service("--state", state, port=port):
            time.sleep(_AFTERWARDS)
            stop.set()
            for run in runs:
                run.result()
    total = sum(tallies, Counter())
    return {
        "replies": before["replies"],
        "unanswered at the kill": before["sent"] - before["replies"],
        "replies after it": total["replies"] - before["replies"],
        "wrong": total["wrong"],
        "MB in each sixth": [round(statistics.median(part.tolist())) for part in np.array_split(memory, 6)],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=16)
    parser.add_argument("--seconds", type=float, default=1800)
    parser.add_argument("--pause", type=float, default=3, help="mean seconds for which a client trains between rounds")
    key, results = vars(parser.parse_args()), Results("service_soak")
    if not results.where(**key):
        results.add(**key, **soak(**key))
    print_table(list(row := results.where(**key)[0]), [row.values()])


if __name__ == "__main__":
    main()
