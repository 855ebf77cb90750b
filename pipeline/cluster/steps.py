"""The srun that gives a step all that the job has on one node."""

import contextlib

from pipeline.cluster.allocation import Share
from pipeline.console import warn
from pipeline.host.slurm_client import SlurmError, call


def srun_on(job_id: str, share: Share) -> list[str]:
    """A step must name its node's GPUs, or under --gpus=N it asks for the whole job's.

    Which names Slurm takes depends on how the job asked, so each is tried on a short step.
    """
    step = [
        *(f"--jobid={job_id}", f"--nodelist={share.node}", "--job-name=ray"),
        *("--nodes=1", "--ntasks=1", "--mpi=none", "--export=ALL"),
        *("--whole", "--mem=0", "--cpu-bind=none"),
    ]
    if not share.whole_gpus:
        return ["srun", *step, "--overlap"]  # whatever other steps run there
    total = f"--gpus={share.whole_gpus}"
    ways = [
        ("--overlap", total),
        ("--overlap", f"--gres=gpu:{share.whole_gpus}"),
        ("--overlap", f"--gres={','.join(share.gres)}"),
        ("--overlap",),
        (total,),  # before Slurm 26.05.3, a step with --overlap can get a GPU too few
    ]
    best, most = ["--overlap"], 0
    for way in ways:
        if most < share.whole_gpus and (count := _gpus_of([*step, *way])) > most:
            best, most = list(way), count
    if most < share.whole_gpus:
        warn(f"Slurm gives a step only {most} of the job's {share.whole_gpus} GPUs on {share.node}")
    return ["srun", *step, *best]


def _gpus_of(step: list[str]) -> int:
    with contextlib.suppress(SlurmError):
        return call("srun", *step, "--immediate=5", "printenv", "SLURM_STEP_GPUS").count(",") + 1
    return 0
