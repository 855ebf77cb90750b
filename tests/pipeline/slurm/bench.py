"""A sweep of the paced scheme, and what the tests do with it on the throw-away cluster."""

import json
import shutil
import subprocess
from pathlib import Path

import psutil

from pipeline.slurm.records import JobFiles
from pipeline.store.sweep import SweepFolder
from tests.faults import command_environment
from tests.helpers import (
    Command,
    airsweep,
    is_alive,
    results_of,
    states_in_mlflow,
    wait_for,
    write_sweep,
)

ROUNDS = 150


def slurm(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def listed(job_id, column):
    return slurm("squeue", "-h", "-t", "all", "-j", job_id, "-O", f"{column}:|").rstrip("|")


class Bench:
    def __init__(self, home, scratch, *, seeds=2, name="paced", out="results"):
        """`scratch` becomes TMPDIR, and marks the processes that belong to this sweep."""
        self.home, self.scratch, self.out = home, scratch, home / out
        self.pace = home / "pace"
        self.pace.mkdir(parents=True)
        self.code = Path(shutil.copy(Path(__file__).with_name("paced.py"), home))
        self.sweep = write_sweep(
            home,
            name,
            base={"scheme": "paced.py:Paced", "rounds": ROUNDS, "eval_every": 50},
            grid={"seed": list(range(seeds))},
        )
        self.folder = SweepFolder(self.out / name)
        self.files = JobFiles(self.folder.slurm)
        self.env = {"PACE_FOLDER": str(self.pace), "TMPDIR": str(scratch)}
        # Modules of the user's with our packages' names, which no process may mistake for ours.
        for name in ("sim", "pipeline"):
            (home / f"{name}.py").write_text("raise RuntimeError('a module of the user')")
        self.env["PYTHONPATH"] = "."

    def start(self, command, *flags, mlflow=False, launcher=(), env=None):
        arguments = [self.sweep, "--out", self.out, *([] if mlflow else ["--no-mlflow"]), *flags]
        env = self.env | (env or {})
        return Command(command, *arguments, cwd=self.home, env=env, launcher=launcher)

    def submit(self, *flags, **options):
        """The job's id."""
        return self.start("submit", *flags, **options).wait().stdout.strip()

    def faults(self, **options):
        """An environment in which the results fail while the file pace/outage exists."""
        scratch, outage = self.home / "faults", self.pace / "outage"
        return command_environment(scratch, self.out, outage=outage, **options)

    def slow_down(self):
        (self.pace / "slow").touch()

    def speed_up(self):
        (self.pace / "slow").unlink()

    def midway(self, runs=2):
        """Wait until so many slowed runs are past their first rounds, and return their hosts."""

        def marks():
            record = self.files.record()
            assert record is None or record.exit_status is None, self.log()
            found = list(self.pace.glob("midway-*"))
            return len(found) >= runs and found

        return sorted(mark.name.rpartition("-")[2] for mark in wait_for(marks))

    def forget_midway(self):
        for mark in self.pace.glob("midway-*"):
            mark.unlink()

    def log(self):
        return self.files.log.read_text() if self.files.log.exists() else ""

    def job(self):
        return json.loads(airsweep("status", self.folder.path, "--json").stdout)["job"]

    def wait_for_state(self, state):
        wait_for(lambda: self.files.record().state == state or self.files.record().exit_status)
        assert self.files.record().state == state, self.log()

    def ended(self):
        """Wait for the last job's end, and return what `status` then says of it."""

        def gone():
            job_id = self.files.record().job_id
            waiting = slurm("squeue", "-h", "-o", "%i").split()
            return job_id not in waiting and job_id == self.files.record().job_id

        wait_for(gone)
        return self.job()

    def states_in_mlflow(self):
        return states_in_mlflow(self.out / "mlflow.db")

    def attempts(self):
        """Each run's provenance."""
        return [run.folder.provenance() for run in self.folder.runs()]

    def processes(self):
        found = psutil.process_iter(["environ"])
        ours = (p for p in found if (p.info["environ"] or {}).get("TMPDIR") == str(self.scratch))
        return list(filter(is_alive, ours))

    def assert_nothing_is_left(self):
        wait_for(lambda: not self.processes(), timeout=30)
        assert list(self.scratch.iterdir()) == []

    def assert_same_as(self, reference):
        ours = results_of(self.folder.path)
        assert ours and all(result["status"] == "finished" for result in ours.values()), self.log()
        assert ours == {run_id: reference[run_id] for run_id in ours}
