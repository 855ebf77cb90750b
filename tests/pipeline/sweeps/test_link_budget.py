"""What `plan` says of how strongly the clients arrive."""

import re

import numpy as np
import pytest

from pipeline.commands.plan_listing import preview
from pipeline.store.sweep import SweepFolder

RING = """
    [base]
    placement = "cell"
    placement_options = { min_distance_m = 100, radius_m = 100, shadowing_db = 0 }
"""


def test_the_range_is_that_of_every_run_with_a_radio(load):
    sweep = load("[grid]\nsnr_db = [20, 35]\nscheme = ['genie', 'blue']")
    assert (sweep.received_snr_db, sweep.notes) == (pytest.approx((-20, 35)), [])
    assert load("[base]\nscheme = 'genie'").received_snr_db is None


def test_physical_units_give_the_books_link_budget(load):
    """20 dBm over −93.99 dBm of noise, less 110.5 dB at 100 m."""
    sweep = load(RING, "transmit_power_dbm=20 dBm", "bandwidth_hz=20 MHz")
    assert (sweep.received_snr_db, sweep.notes) == (pytest.approx((3.49, 3.49), abs=0.005), [])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["placement=cell"], ("snr_db = 30 the link is hopeless", "give transmit_power_dbm")),
        (["placement=cell", "transmit_power_dbm=-60"], ("dbm = -60 the link is hopeless",)),
        (["transmit_power_dbm=20"], ("next to no noise", "74 to 114 dB")),
    ],
)
def test_a_link_that_seems_a_mistake_gets_one_note(load, settings, words):
    (note,) = load("[grid]\nseed = '0..4'", *settings).notes
    assert all(each in note for each in words)


def test_a_link_too_poor_for_blue_points_to_the_weighted_receiver(load, tmp_path):
    """By the closed form the weakest client has −19.2 dB at 10 dB, and −3.0 dB at 20 dB."""

    def said(*settings):
        sweep = load("[base]\npilot_length = 200", *settings)
        return "".join(x for x in preview(sweep, SweepFolder(tmp_path / "none")) if "Poor" in x)

    assert re.search(r'only -(19|20) dB.* scheme = "blue-weighted"', said("snr_db=10"))
    assert not said("snr_db=20") and not said("snr_db=10", "scheme=blue,blue-weighted")
    crowd = "channel_options.angular_spread_deg=2", f"channel_options.angles_deg=[{[0] * 20}]"
    assert "blue-weighted" in said("channel=correlated", *crowd)


def test_a_power_given_both_ways_is_refused_even_at_the_default(mistakes):
    for snr_db in (20, 30):
        (problem,) = mistakes(RING, f"snr_db={snr_db}", "transmit_power_dbm=20")
        assert "snr_db" in problem and "transmit_power_dbm" in problem


def test_cases_may_give_the_power_in_different_ways(load):
    sweep = load("[[cases]]\nsnr_db = 20\n[[cases]]\nplacement = 'cell'\ntransmit_power_dbm = 20")
    assert [run.config.snr_db for run in sweep.runs] == pytest.approx([20, 113.99], abs=0.005)


def test_a_file_with_few_draws_says_what_follows(load, tmp_path):
    np.save(tmp_path / "few.npy", np.ones((30, 100, 20), complex))
    sweep = load("[base]\nchannel = 'few.npy'\nchannel_options.axes = 'draw antenna client'")
    reused, flattering = sweep.notes
    assert "has 30 draws, so a run of 1,000 rounds reuses draws" in reused
    assert "flatters its estimates" in flattering
    assert sweep.received_snr_db == pytest.approx((30, 30))


def test_a_files_axes_are_one_value_however_they_are_listed(load, tmp_path):
    np.save(tmp_path / "h.npy", np.ones((30, 100, 20), complex))
    start, key = "[base]\nchannel = 'h.npy'\n", "channel_options.axes"
    sweeps = [
        load(f"{start}{key} = 'draw antenna client'"),
        load(f"{start}{key} = ['draw', 'antenna', 'client']"),
        load(f"{start}[grid]\n{key} = ['batch', 'antennas', 'users']"),
        load(start, f"{key}=draw,antenna,client"),
        load(start, f"{key}=[draw,antenna,client]"),
    ]
    assert len({run.run_id for sweep in sweeps for run in sweep.runs}) == 1


def fading(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


SMALL = "[base]\nchannel = 'h.npz'\nantennas = 8\nclients = 4\nrounds = 4\n"


def test_a_batch_of_drops_gets_a_note_whose_advice_ends_it(load, tmp_path):
    db = np.random.default_rng(1).normal(0, 13, (50, 1, 4))
    np.savez(tmp_path / "h.npz", h=fading(20, 50, 8, 4) * 10 ** (db / 20))
    (note,) = load(SMALL, "channel_options.axes=time batch antenna client").notes
    assert "h.npz: its path loss changes from draw to draw along axis 2" in note
    mended = "channel_options.axes=" + note.split('"')[1]
    sweep = load(SMALL, mended, "seed=0..49")
    assert sweep.notes == []
    assert sweep.received_snr_db == pytest.approx((30 + db.min(), 30 + db.max()), abs=1)
    (note,) = load(SMALL, mended, "seed=0..59").notes
    assert "the 60 seeds share 50 of the drops in h.npz" in note


def test_plan_says_how_a_file_is_read_and_what_is_left_out(load, tmp_path):
    paths = fading(3, 16, 6, 2, 5, 7) * (np.arange(6) > 0)[:, None, None, None]
    np.savez(tmp_path / "h.npz", a=paths, tau=[0.0], axes="drop antenna client first path time")
    sweep = load(SMALL, "antennas=8,12", "seed=0,1")
    listing = "\n".join(preview(sweep, SweepFolder(tmp_path / "results")))
    assert (
        'Channels of h.npz: its shape (3, 16, 6, 2, 5, 7) is read as "drop antenna client first '
        'path draw"; axis 4 gives only the first of its 2 entries; the 5 paths of axis 5 are '
        "summed; clients whose channels are all zero are passed over (up to 1 of 6 in a drop); "
        "not used: tau\n  drops: 2 of 3, one for each seed; draws: 7, all in use; antennas: the "
        "first 8 to 12 of 16; clients: 4 of 6\n"
    ) in listing
