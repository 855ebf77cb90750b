"""Whether this PyTorch can train on a device, and making it give the same bits each time."""

import contextlib
import os
from collections.abc import Iterator

import torch

from sim.errors import InputError


def usable_device(name: str) -> torch.device:
    kind, _, index = name.partition(":")
    if name != "cpu" and not (kind == "cuda" and (index or "0").isdecimal()):
        raise InputError(f"unknown device {name!r}: choose cpu, cuda or cuda:N")
    device = torch.device(name)
    if kind == "cpu":
        return device
    try:
        # A GPU that is too old for the build is counted like any other, and fails only here.
        (torch.ones(2, device=device) + 1).sum().item()
    except (AssertionError, RuntimeError) as error:
        words = str(error).strip().partition("\n")[0]
        raise InputError(
            f"cannot train on {name}: PyTorch {torch.__version__} sees "
            f"{torch.cuda.device_count()} GPUs here, and a test kernel failed ({words}). "
            f"{_remedy(int(index or 0))}"
        ) from error
    return device


@contextlib.contextmanager
def reproducible(device: torch.device) -> Iterator[None]:
    """Fix the order of sums for a while, and then restore the caller's settings."""
    with contextlib.ExitStack() as restore:
        restore.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        if device.type == "cuda":
            os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
            if not torch.are_deterministic_algorithms_enabled():
                restore.callback(torch.use_deterministic_algorithms, False)
                torch.use_deterministic_algorithms(True, warn_only=True)
            restore.enter_context(
                torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False)
            )
        yield


def _remedy(index: int) -> str:
    count = torch.cuda.device_count()
    where = "from PyTorch's installation page; `module load cuda` does not change what it needs"
    if not (torch.version.cuda or torch.version.hip):
        return f"This build is for CPUs: install the CUDA or ROCm one {where}"
    if index >= count > 0:
        return f"Choose one from cuda:0 to cuda:{count - 1}"
    if torch.version.hip:
        return f"Install the build for this node's ROCm and GPU, not {torch.version.hip}, {where}"
    if torch.cuda.is_available():
        major, minor = torch.cuda.get_device_capability(index)
        if f"sm_{major}{minor}" in (kernels := torch.cuda.get_arch_list()):
            return "The build suits this GPU, which may be full or faulty: see nvidia-smi"
        return (
            f"The {torch.cuda.get_device_name(index)} is sm_{major}{minor}, and this build has "
            f"{', '.join(kernels)}: install one that has it (for a V100 or P100, the one for "
            f"CUDA 12.6) {where}"
        )
    return (
        f"This build needs an NVIDIA driver for CUDA {torch.version.cuda}: install the one for "
        f"the CUDA version that nvidia-smi shows, or for an AMD GPU the ROCm one, {where}"
    )
