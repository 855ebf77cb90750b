import signal

import pytest

from pipeline.host.signals import Stopped, catching


def test_an_early_signal_is_kept_for_an_inner_block_and_only_ctrl_c_insists():
    before = signal.getsignal(signal.SIGUSR1)
    with catching():
        signal.raise_signal(signal.SIGUSR1)
        signal.raise_signal(signal.SIGTERM)
        with catching() as stop:
            with pytest.raises(Stopped), stop.interrupting():
                pytest.fail("it should not have begun")
            assert (stop.signal, stop.insisted) == (signal.SIGUSR1, False)
            signal.raise_signal(signal.SIGINT)
            assert stop.insisted
    assert signal.getsignal(signal.SIGUSR1) == before


def test_a_sigterm_that_meets_rays_handler_is_still_a_request_to_stop():
    def like_rays(number, _frame):
        raise SystemExit(number)

    with catching() as stop:
        with pytest.raises(Stopped), stop.interrupting():
            signal.signal(signal.SIGTERM, like_rays)
            signal.raise_signal(signal.SIGTERM)
        assert stop.signal == signal.SIGTERM
        assert signal.getsignal(signal.SIGTERM) is not like_rays
