"""The lock of the kernel cache and of the report."""

import errno
import fcntl
import os

import pytest

from sim.locks import lock_if_possible


def test_a_second_holder_waits_and_is_told_that_it_was_in_vain(tmp_path):
    path, waits = tmp_path / "lock", []
    with (
        lock_if_possible(path, 0) as first,
        lock_if_possible(path, 0, lambda: waits.append(1)) as second,
    ):
        assert (first, second, waits) == (False, True, [1])
    with lock_if_possible(path, 0) as third:
        assert not third


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_nobody_waits_for_a_holder_that_may_be_dead(tmp_path, monkeypatch, code):
    def no_flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    (tmp_path / "left").write_text("4242\nanother-node\n")
    for path in (tmp_path / "left", tmp_path / "new"):
        with lock_if_possible(path, 0), lock_if_possible(path, 0, pytest.fail) as is_taken:
            assert not is_taken
