"""A search's scores at its rungs, as a study of their own, for a table and a figure."""

from collections.abc import Iterator, Sequence

from pipeline.report.analysis.outcomes import Outcome
from pipeline.scores import deciding_score
from pipeline.sweeps.figure_table import CANDIDATE, RUNG


def at_the_rungs(outcomes: Sequence[Outcome]) -> Iterator[Outcome]:
    """Each run that chose, once for each rung at which it was compared, as if it ended there."""
    for run in outcomes:
        for rung, showing in run.standing.showings.items() if run.standing else ():
            assert run.standing
            parameters = run.parameters | {CANDIDATE: run.standing.number, RUNG: rung}
            scores = {deciding_score(run.parameters): showing.score}
            yield Outcome(run.run_id, parameters, showing.end, run.curve, scores=scores)
