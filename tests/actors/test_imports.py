"""Every actor pays for its imports at each start, in seconds and in memory."""

import pickle
import subprocess
import sys

from ats_ray._storage.history import Report


def modules_after(code):
    command = [sys.executable, "-c", f"import pickle, sys; {code}; print(*sys.modules)"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def test_the_checkpointer_reads_a_report_without_torch():
    report = pickle.dumps(Report(*range(11)))
    assert "torch" not in modules_after(f"import ats_ray.actors.checkpointer; pickle.loads({report!r})")


def test_learners_and_shards_start_without_the_checks():
    assert "ats_ray._checks.walks" not in modules_after("import ats_ray.actors.actor_classes")
