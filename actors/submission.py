"""Ray's Jobs API: starting a run as a job, following it, and bringing its folder back. Imports no torch."""

import base64
import io
import json
import logging
import os
import sys
import tempfile
import time
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ray
import requests
from ray.exceptions import AuthenticationError
from ray.job_submission import JobDetails, JobStatus, JobSubmissionClient

from ats_ray._base.errors import InputError, RunError
from ats_ray._storage.files import Files
from ats_ray._storage.keys import without_secrets
from ats_ray.actors.cluster import ANSWER_SECONDS, token_refused
from ats_ray.actors.internals import token_headers
from ats_ray.actors.job import END_MARK, FOLDER_MARK, RESULT_MARK
from ats_ray.actors.shipment import Shipment

_ENTRYPOINT = "exec python -m ats_ray.actors.job"
_POLL_SECONDS, _SLOW_ANSWER_SECONDS, _STOP_SECONDS = 0.5, 120, 120
_NOT_FOUND = 127  # a shell's exit status


class _Client(JobSubmissionClient):
    """Ray's client would wait for an answer for ever."""

    patience = ANSWER_SECONDS

    def _do_request(self, method: str, endpoint: str, **options: Any) -> Any:
        return super()._do_request(method, endpoint, timeout=self.patience, **options)


class Jobs:
    def __init__(self, address: str) -> None:
        self.address = without_secrets(address)
        if not address.startswith(("http://", "https://")):
            raise InputError(f"The address {self.address} is not a dashboard's; give one such as http://HOST:8265.")
        logging.getLogger("ray.dashboard.modules.dashboard_sdk").setLevel(logging.WARNING)
        for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):  # Ray lets these win over the address that it is given
            os.environ.pop(name, None)
        with self._talking():
            version = self._version(address)
            if version.split(".")[:2] != ray.__version__.split(".")[:2]:
                raise RunError(
                    f"Version mismatch: the cluster at {self.address} has Ray {version}, and this machine has "
                    f"{ray.__version__}; install the same on both."
                )
            self._client = _Client(address)
        self._client.patience = _SLOW_ANSWER_SECONDS

    def start(self, job: str, shipment: Shipment, order: dict[str, Any], notes: dict[str, str]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            shipment.write(Path(folder), order)
            # After `ray job stop`, Ray would give the run only 3 s to save.
            environment = {"working_dir": folder, "env_vars": {"RAY_JOB_STOP_WAIT_TIME_S": str(_STOP_SECONDS)}}
            with self._talking():
                self._client.submit_job(
                    entrypoint=_ENTRYPOINT, submission_id=job, runtime_env=environment, metadata=notes
                )

    def notes(self, job: str) -> dict[str, str]:
        with self._talking():
            found = [each for each in self._client.list_jobs() if each.submission_id == job]
        if not found or "folder" not in (found[0].metadata or {}):
            raise InputError(f"The cluster at {self.address} has no run {job}; give the name that submit printed.")
        return dict(found[0].metadata or {})

    def follow(self, job: str) -> tuple[JobDetails, dict[str, Any] | None]:
        """Copy the log to standard error until the job ends. Gives its last state, and the result if it has one."""
        shown, result = 0, None
        while True:
            with self._talking():
                details, log = self._client.get_job_info(job), self._client.get_job_logs(job)
            ended = details.status.is_terminal()
            whole = len(log) if ended else log.rfind("\n") + 1
            for line in log[shown:whole].splitlines():
                if line.startswith(RESULT_MARK):
                    result = json.loads(line.removeprefix(RESULT_MARK))
                elif line:
                    print(line, file=sys.stderr, flush=True)
            if ended:
                return details, result
            shown = max(shown, whole)
            time.sleep(_POLL_SECONDS)

    def download(self, folder: str) -> dict[str, bytes]:
        """The files of a run folder on the head node, which a second, short job sends. Empty if there is no run."""
        job = new_job_name("fetch")
        self.start(job, Shipment(), {"send": folder}, {})
        with self._talking():
            try:
                while END_MARK not in (log := self._client.get_job_logs(job)) and not self._ended(job):
                    time.sleep(_POLL_SECONDS / 2)
            finally:
                self._client.stop_job(job)  # at which it empties its log
            while not self._ended(job):
                time.sleep(_POLL_SECONDS / 2)
            details = self._client.get_job_info(job)
            self._client.delete_job(job)
        if END_MARK not in log:
            raise RunError(f"Cannot fetch {folder} from the head node; try ats-ray fetch again. {details.message}")
        if FOLDER_MARK not in log:
            return {}
        with zipfile.ZipFile(io.BytesIO(base64.b64decode(log.rpartition(FOLDER_MARK)[2].split()[0]))) as archive:
            return {name: archive.read(name) for name in archive.namelist() if ".." not in Path(name).parts}

    def _ended(self, job: str) -> bool:
        return self._client.get_job_status(job).is_terminal()

    def _version(self, address: str) -> str:
        """Asked before Ray's client is made, whose own complaints would not name the cause."""
        url = f"{address.rstrip('/')}/api/version"
        answer = requests.get(url, timeout=ANSWER_SECONDS)
        if answer.status_code in (401, 403):
            answer = requests.get(url, headers=token_headers(), timeout=ANSWER_SECONDS)
        if answer.status_code in (401, 403):
            raise token_refused(self.address)
        try:
            return str(answer.json()["ray_version"])
        except (ValueError, KeyError, TypeError):
            raise RunError(f"What answers at {self.address} is not Ray's dashboard; check the address.") from None

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except RunError:
            raise
        except AuthenticationError:
            raise token_refused(self.address) from None
        except OSError as error:
            raise RunError(
                f"Cannot reach the Ray cluster at {self.address} ({type(error).__name__}); "
                "check that this is its dashboard, usually on port 8265, and that it is up."
            ) from None
        except RuntimeError as error:
            raise RunError(f"The Ray cluster at {self.address} refused a request: {error}") from None


def new_job_name(kind: str = "run") -> str:
    return f"ats-{kind}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"


def save_folder(contents: dict[str, bytes], files: Files) -> None:
    """settings.json comes last, so that a copy which was cut short is not taken for a run."""
    for name in sorted(contents, key=lambda name: name == "settings.json"):
        files.write(name, contents[name])


def failure_of(details: JobDetails) -> Exception:
    """The error that gives this command the job's own exit status."""
    job, status = details.submission_id, details.driver_exit_code
    if status == 2:
        return InputError(f"The job {job} refused its input; its log above says why.")
    if status == _NOT_FOUND:
        return RunError(f"The job {job} found no `python`; start Ray on the head node with its environment active.")
    if details.status == JobStatus.STOPPED:
        return RunError(f"The job {job} was stopped.")
    cause = " ".join((details.message or "").split()) if status is None else f"It ended with status {status}."
    return RunError(f"The job {job} failed. {cause}")
