"""A run that diverges says where, and NumPy's errors are the user's to set in their own code."""

import warnings

import numpy as np
import pytest

from sim import Blue, Config, Estimate, simulate
from sim.errors import InputWarning
from sim.planning.prepare import prepare
from sim.simulation import Simulation
from tests.helpers import TINY, mnist_mini


class Dividing(Blue):
    def merge(self, recovered, uplink):
        return super().merge(recovered, uplink) / np.float32(2 - uplink.round)


class Estimating(Blue):
    def estimate(self, interval, uplink):
        return np.nan * super().estimate(interval, uplink)


class HandingOn(Blue):
    def aggregate(self, updates, uplink):
        return Estimate(uplink.merge(np.inf * updates))


def combiner(channels):
    return np.full(channels.T.shape, np.nan)


def recovery(matrix, symbols, sparsity):
    return np.full(matrix.shape[1], np.inf)


def aggregation(updates, weights):
    return np.nan * updates[0]


def optimiser(update):
    return np.inf * update


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"scheme": Dividing}, r"scheme = '.*:Dividing', in merge"),
        ({"scheme": Estimating, "combiner": "mr"}, r"scheme = '.*:Estimating', in estimate"),
        ({"scheme": HandingOn}, r":HandingOn', in what it handed to the aggregation"),
        ({"combiner": combiner}, r"combiner = '.*:combiner'"),
        ({"recovery": recovery}, r"recovery = '.*:recovery'"),
        ({"aggregation": aggregation}, r"aggregation = '.*:aggregation'"),
        ({"server_optimiser": optimiser}, r"server_optimiser = '.*:optimiser'"),
    ],
)
def test_the_first_stage_that_gives_no_finite_number_is_named(values, cause):
    with pytest.warns(InputWarning, match=f"the run diverged in round .*{cause}$"):
        list(simulate(Config(**TINY | values)))


def test_built_in_parts_are_named_too_and_a_checkpoint_keeps_the_cause():
    setup = prepare(Config(**TINY | {"scheme": "genie", "local_lr": 1e30, "local_steps": 3}))
    first, second = Simulation(setup, mnist_mini()), Simulation(setup, mnist_mini())
    list(first.records())
    second.restore(first.state())
    assert second.cause_of_divergence.endswith("came from model = 'cnn', in local training")


def test_numpy_raises_in_the_users_line_if_they_have_asked_for_it():
    with np.errstate(all="raise"), pytest.raises(FloatingPointError, match="divide") as caught:
        list(simulate(Config(**TINY, scheme=Dividing)))
    assert "np.float32(2 - uplink.round)" in str(caught.traceback[-2].statement)


def test_our_own_overflow_stays_quiet_even_when_their_code_has_called_us():
    class Loud(Blue):
        def merge(self, recovered, uplink):
            return super().merge(np.full_like(recovered, 3e38), uplink)

    config = Config(**TINY, scheme=Loud, global_lr=1000)
    with np.errstate(all="raise"), pytest.warns(InputWarning, match="weights overflowed"):
        assert [record.round for record in simulate(config)] == [0, 1]


@pytest.mark.parametrize(("setting", "shown"), [("warn", True), ("ignore", False)])
def test_numpy_warns_of_their_line_or_not_as_they_have_set_it(setting, shown):
    with np.errstate(all=setting), warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        list(simulate(Config(**TINY, scheme=Dividing)))
    files = {each.filename for each in seen if each.category is RuntimeWarning}
    assert files == ({__file__} if shown else set())


def test_a_setting_at_the_top_of_a_file_holds_in_its_runs_and_nowhere_else(own_folder):
    code = "import numpy as np\nnp.seterr(all='raise')\ndef mine(update): return update / 0"
    (own_folder / "mine.py").write_text(code)
    before = np.geterr()
    with pytest.raises(FloatingPointError):
        list(simulate(Config(**TINY, server_optimiser="mine.py:mine")))
    assert np.geterr() == before
