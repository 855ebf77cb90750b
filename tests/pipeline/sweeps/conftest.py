import textwrap

import pytest

from pipeline.sweeps import load_sweep
from sim.errors import InputError


@pytest.fixture
def load(tmp_path):
    """Load a sweep from its text or bytes, with any --set values after it."""

    def load(content, *settings):
        path = tmp_path / "study.toml"
        path.write_bytes(textwrap.dedent(content).encode() if isinstance(content, str) else content)
        return load_sweep(str(path), settings)

    return load


@pytest.fixture
def mistakes(load):
    """The messages that a sweep is refused with."""

    def mistakes(content, *settings):
        with pytest.raises(InputError) as caught:
            load(content, *settings)
        return caught.value.problems

    return mistakes
