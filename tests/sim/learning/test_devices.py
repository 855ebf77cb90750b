"""What is said of a GPU that PyTorch cannot use. The GPU and the build are stand-ins."""

from functools import partial

import pytest
import torch

from sim import InputError
from sim.learning.devices import reproducible, usable_device


@pytest.mark.parametrize(
    ("cuda", "hip", "available", "capability", "words"),
    [
        ("13.0", None, True, (7, 0), "V100 is sm_70, and this build has sm_75, sm_80: install one"),
        ("13.0", None, True, (8, 0), "The build suits this GPU"),
        ("13.0", None, True, (8, 9), "The build suits this GPU"),
        ("13.0", None, True, (9, 0), "is sm_90, and this build has sm_75, sm_80: install one"),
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


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="needs PyTorch 2.9")
@pytest.mark.parametrize("precision", ["ieee", "tf32"])
@pytest.mark.parametrize("where", ["backends", "cudnn", "conv"])
def test_tf32_is_off_while_a_gpu_trains_whatever_the_user_has_set(
    monkeypatch, request, where, precision
):
    cudnn = torch.backends.cudnn
    owners = {"conv": cudnn.conv, "rnn": cudnn.rnn, "cudnn": cudnn, "backends": torch.backends}
    for owner in owners.values():
        request.addfinalizer(partial(setattr, owner, "fp32_precision", owner.fp32_precision))
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    owners[where].fp32_precision = precision
    before = [owner.fp32_precision for owner in owners.values()]
    with reproducible(torch.device("cuda")):
        assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("ieee", "ieee")
        assert cudnn.deterministic and not cudnn.allow_tf32
    assert [owner.fp32_precision for owner in owners.values()] == before
    assert not cudnn.deterministic
