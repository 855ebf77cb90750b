"""The policy of halving, on made-up learning curves."""

import math
import random

import pytest

from pipeline.store.search import Candidate, Search, Showing, decide

RUNGS, LAST = [30, 90, 270], 810


class Runs:
    """Candidate c has the runs "c a" and "c b", which choose, and "c r", which reports."""

    def __init__(self, count, curve, sign=1, rungs=RUNGS):
        """`curve(c, seed, round)` is a score, or how the run has ended by then."""
        field = [Candidate((f"{c:02} a", f"{c:02} b"), (f"{c:02} r",)) for c in range(count)]
        self.search, self.curve, self.sign = Search([0, 1], rungs, [field]), curve, sign
        self.reached = dict.fromkeys(sorted(self.search.run_ids()), 0)

    def look(self, run_id, at):
        if self.reached[run_id] < at:
            return None
        found = self.curve(int(run_id[:2]), run_id[-1], at)
        return Showing(found) if isinstance(found, str) else Showing("finished", found, self.sign)

    def standings(self):
        return decide(self.search, dict.fromkeys(self.reached, LAST), self.look, lambda x: x[:2])

    def play(self, rng=None):
        """With `rng`, one wanted run at a time gets a part of its way."""
        while due := {k: x.goal for k, x in self.standings().items() if x.goal > self.reached[k]}:
            if rng:
                run_id = rng.choice(list(due))
                due = {run_id: min(due[run_id], self.reached[run_id] + rng.randrange(20, 400))}
            self.reached |= due
        ((run_id, standing),) = (x for x in self.standings().items() if x[1].leads)
        self.notes = standing.notes
        return int(run_id[:2])


def peaked(c, seed, at):
    return (1 - abs(c - 11.2) / 30) * at / (at + 50)


@pytest.mark.parametrize("sign", [1, -1])
def test_27_candidates_cost_a_ninth_of_the_grid_as_foretold(sign):
    runs = Runs(27, lambda *point: sign * peaked(*point), sign)
    foretold = sum(each.expected for each in runs.standings().values())
    assert (runs.play(), runs.notes) == (11, [])
    choosing = sorted(x for run_id, x in runs.reached.items() if run_id.endswith("a"))
    assert choosing == [30] * 18 + [90] * 6 + [270] * 2 + [810]
    assert sum(choosing) == 27 * LAST / 9
    assert sum(runs.reached.values()) == foretold == 2 * 2430 + LAST
    assert sum(each.is_pruned for each in runs.standings().values()) == 2 * 26


def test_the_mean_over_seeds_decides_and_a_tie_goes_by_id():
    scores = {0: (0.9, 0.1), 1: (0.5, 0.75), 2: (0.75, 0.5)}
    assert Runs(3, lambda c, seed, at: scores[c][seed == "b"]).play() == 1


@pytest.mark.parametrize("end", ["diverged", "failed"])
def test_a_winner_that_ends_on_one_seed_gives_way_to_the_next_candidates_in_order(end):
    def curve(c, seed, at):
        return end if c in (11, 12) and seed == "b" and at > 500 else peaked(c, seed, at)

    runs = Runs(27, curve)
    assert runs.play() == 10
    assert [note[:2] + note[-3:] for note in runs.notes] == ["1112.", "1210."]
    assert f"but {end} by round 810" in runs.notes[0]
    assert [run_id for run_id, x in runs.reached.items() if x and "r" in run_id] == ["10 r"]


def test_a_winner_that_collapses_but_stays_finite_gives_way_too():
    runs = Runs(27, lambda c, seed, at: 0.1 if (c, at) == (11, LAST) else peaked(c, seed, at))
    assert runs.play() == 12
    assert ["lost over half" in note for note in runs.notes] == [True]


def test_when_all_diverge_it_ends_and_says_so():
    runs = Runs(9, lambda c, seed, at: "diverged" if at > 50 else peaked(c, seed, at))
    runs.play()
    assert "Every candidate has diverged or failed by round 90" in runs.notes[-1]
    assert all(runs.reached[f"{c:02} a"] == 90 for c in range(9))


@pytest.mark.parametrize(("overtakes", "warned"), [(60, False), (200, True)])
def test_only_a_change_at_the_last_rung_is_warned_of(overtakes, warned):
    runs = Runs(27, lambda c, seed, at: peaked(c, seed, at) + 0.1 * (c == 12 and at > overtakes))
    assert runs.play() == 12
    assert ["round 270, where 12 passed 11" in note for note in runs.notes] == [True] * warned


@pytest.mark.parametrize("seed", range(20))
def test_neither_the_order_of_the_runs_nor_rounds_beyond_a_rung_change_anything(seed):
    rng = random.Random(seed)
    count, rungs = rng.randrange(2, 15), sorted(rng.sample(range(10, 800), rng.randrange(4)))

    def curve(c, which, at):
        if at > random.Random(f"{seed} {c} {which}").uniform(0, 3 * LAST):
            return "diverged"
        return math.floor(4 * random.Random(f"{seed} {c} {which} {at}").random())  # with ties

    in_step, shuffled, whole = (Runs(count, curve, rungs=rungs) for _ in range(3))
    whole.reached = dict.fromkeys(whole.reached, LAST)
    assert in_step.play() == shuffled.play(rng) == whole.play()
    assert in_step.reached == shuffled.reached
    assert repr(in_step.standings()) == repr(shuffled.standings()) == repr(whole.standings())
