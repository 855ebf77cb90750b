"""A search's scores at its rungs, as a study of their own, for a table and a figure."""

from collections.abc import Iterator, Sequence

from pipeline.report.analysis.outcomes import Outcome
from pipeline.scores import SCORES, deciding_score
from pipeline.sweeps.figure_table import CANDIDATE, RUNG

_FAR_BEHIND = 30  # times the best loss at the first rung


def at_the_rungs(outcomes: Sequence[Outcome]) -> Iterator[Outcome]:
    """Each run that chose, once for each rung at which it was compared, as if it ended there."""
    for run in outcomes:
        for rung, showing in run.standing.showings.items() if run.standing else ():
            assert run.standing
            parameters = run.parameters | {CANDIDATE: run.standing.number, RUNG: rung}
            scores = {deciding_score(run.parameters): showing.score}
            yield Outcome(run.run_id, parameters, showing.end, run.curve, scores=scores)


def limits_of_losses(rungs: Sequence[Outcome], score: str) -> list[float] | None:
    """For a figure in which a loss that has blown up would flatten all the others."""
    scored = [run for run in rungs if run.status == "finished" and run.score(score) > 0]
    first = min((run.parameters[RUNG] for run in scored), default=0)
    best = [x for x in scored if (x.parameters[CANDIDATE], x.parameters[RUNG]) == (1, first)]
    if not best or SCORES[score].metric.better != "lower":
        return None
    values, top = [x.score(score) for x in scored], _FAR_BEHIND * max(x.score(score) for x in best)
    return [min(values) / 1.5, top] if max(values) > top else None
