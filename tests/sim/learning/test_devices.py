"""What is said of a GPU that PyTorch cannot use. The GPU and the build are stand-ins."""

import pytest
import torch

from sim import InputError
from sim.learning.devices import usable_device


@pytest.mark.parametrize(
    ("cuda", "hip", "available", "capability", "words"),
    [
        ("13.0", None, True, (7, 0), "V100 is sm_70, and this build has sm_75, sm_80: install one"),
        ("13.0", None, True, (8, 0), "may be full or faulty"),
        ("13.0", None, False, None, "needs an NVIDIA driver for CUDA 13.0: install the one for"),
        (None, "6.4", True, None, "Install the build for this node's ROCm"),
        (None, None, False, None, "This build is for CPUs: install the CUDA or ROCm one"),
    ],
)
def test_the_message_says_what_to_install(monkeypatch, cuda, hip, available, capability, words):
    def fail(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nmuch more")

    monkeypatch.setattr(torch, "ones", fail)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(torch.version, "hip", hip)
    answers = {"device_count": 1, "is_available": available, "get_device_name": "V100"}
    answers |= {"get_device_capability": capability, "get_arch_list": ["sm_75", "sm_80"]}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    with pytest.raises(InputError, match=r"\(CUDA error: no kernel image is available\)") as caught:
        usable_device("cuda")
    assert words in str(caught.value)
