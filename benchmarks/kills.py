"""Kill actors, nodes and drivers at random moments, and compare each run with an undisturbed one.

Runs follow one another on a Ray of three nodes until the kills are used up. A killed node is replaced, as a cloud
would. A killed driver's run is resumed with a random number of shards.
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from common import print_table
from private_cluster import Cluster, kill_actor, kill_node_of, living, private_cluster
from safetensors.numpy import load_file

VICTIMS = {
    "shard": "ShardActor",
    "learner": "LearnerActor",
    "checkpointer": "Checkpointer",
    "node": "ShardActor",
    "driver": None,
}


def command(*arguments: object) -> subprocess.Popen:
    return subprocess.Popen([sys.executable, "-m", "ats_ray", *map(str, arguments)], stdout=subprocess.DEVNULL)


def newest_checkpoint(folder: Path) -> str:
    return max((path.name for path in folder.glob("checkpoints/*.index.*")), default="")


def disturb(flags: list[str], folder: Path, cluster: Cluster, most: int, rng: random.Random) -> tuple[Counter, bool]:
    """The kills that one run suffered, and whether it finished."""
    shared, kills = ["--address", cluster.address, "--checkpoint-seconds", 0.3], Counter()
    driver, seen = command("run", *flags, "--out", folder, "--shards", 2, *shared), ""
    try:
        while driver.poll() is None and kills.total() < most:
            if newest_checkpoint(folder) <= seen:  # let it get somewhere: a run that never does is meant to give up
                time.sleep(0.05)
                continue
            for _ in range(min(rng.choice([1, 1, 2]), most - kills.total())):  # a second kill lands in the recovery
                time.sleep(rng.uniform(0, 1))
                victim = rng.choice(list(VICTIMS))
                found = living(VICTIMS[victim]) if VICTIMS[victim] else [driver]
                if driver.poll() is not None or (folder / "result.json").exists() or not found:
                    break
                kills[victim] += 1
                if victim == "driver":
                    driver.kill()
                    driver.wait()
                    driver = command("resume", folder, "--shards", rng.randint(1, 3), *shared)
                    break
                if victim == "node":
                    kill_node_of(rng.choice(found), cluster)
                    cluster.add_node(num_cpus=2)
                    break
                kill_actor(rng.choice(found))
            seen = newest_checkpoint(folder)
        return kills, driver.wait() == 0
    finally:
        driver.kill()


def same_weights(*folders: Path) -> bool:
    one, other = (load_file(folder / "model.safetensors") for folder in folders)
    return one.keys() == other.keys() and all(np.array_equal(one[name], other[name]) for name in one)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=0, help="of the kills")
    parser.add_argument("--solver", choices=["default", "soap"], default="default")
    options = parser.parse_args()
    flags = ["hjb", "--set=dim=10", "--points=1024", f"--steps={options.steps}", "--no-verify"]
    flags += ["--width=16"] * (options.solver == "soap")
    rng, total, lines = random.Random(options.seed), 0, []
    with tempfile.TemporaryDirectory() as scratch, private_cluster(2, 2) as cluster:
        reference = Path(scratch, "undisturbed")
        if command("run", *flags, "--shards", 0, "--out", reference).wait():
            sys.exit("The undisturbed run failed.")
        while total < options.kills:
            folder = Path(scratch, f"run-{len(lines) + 1}")
            kills, finished = disturb(flags, folder, cluster, options.kills - total, rng)
            total += kills.total()
            verdict = "lost" if not finished else "equal" if same_weights(folder, reference) else "different"
            lines.append([len(lines) + 1, *(kills[victim] for victim in VICTIMS), verdict])
            print(lines[-1], flush=True)
            if not kills:
                sys.exit("A run ended before any kill; if it did not fail, raise --steps.")
    print_table(["run", *(f"{victim}s killed" for victim in VICTIMS), "final weights"], lines)
    sys.exit(any(line[-1] != "equal" for line in lines))


if __name__ == "__main__":
    main()
