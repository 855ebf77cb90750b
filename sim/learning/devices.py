"""Whether this PyTorch can train on a device, and making it give the same bits each time."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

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
            _fix_cudnn(restore)
        yield


def _fix_cudnn(restore: contextlib.ExitStack) -> None:
    """cudnn.flags would do this, but raises once the user has set an `fp32_precision`."""
    cudnn = torch.backends.cudnn
    # From PyTorch 2.9. Setting allow_tf32 changes these, so they are set and restored after it.
    found = (getattr(cudnn, name, None) for name in ("conv", "rnn"))
    operations: list[Any] = [each for each in found if hasattr(each, "fp32_precision")]
    for each in operations:
        restore.callback(setattr, each, "fp32_precision", each.fp32_precision)
    wanted = {"enabled": True, "deterministic": True, "benchmark": False, "allow_tf32": False}
    for name, value in wanted.items():
        before = True  # PyTorch's default for allow_tf32, which may refuse to be read
        with contextlib.suppress(RuntimeError):
            before = getattr(cudnn, name)
        restore.callback(setattr, cudnn, name, before)
        setattr(cudnn, name, value)
    for each in operations:
        each.fp32_precision = "ieee"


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
        kernels = torch.cuda.get_arch_list()
        # A GPU also runs the code for earlier ones of its generation: an sm_89 that for sm_86.
        if any(f"sm_{major}{earlier}" in kernels for earlier in range(minor + 1)):
            return "The build suits this GPU, which may be in use, full or faulty: see nvidia-smi"
        return (
            f"The {torch.cuda.get_device_name(index)} is sm_{major}{minor}, and this build has "
            f"{', '.join(kernels)}: install one that has it (for a V100 or P100, the one for "
            f"CUDA 12.6) {where}"
        )
    return (
        f"This build needs an NVIDIA driver for CUDA {torch.version.cuda}: install the one for "
        f"the CUDA version that nvidia-smi shows, or for an AMD GPU the ROCm one, {where}"
    )
