"""What a figure says of its own statistics, so that it can be read without the tables."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from pipeline.markup import has_formula, marked
from pipeline.report.analysis.outcomes import (
    CURVE_ROWS,
    UNEVALUATED,
    Outcome,
    Tally,
    units_of_energy,
)
from pipeline.report.analysis.study import Setting
from pipeline.report.figures.charts import Chart
from pipeline.report.figures.series import Line
from pipeline.scores import SCORES
from pipeline.sweeps.figure_table import RUNG
from sim.measures import CONVERSIONS, COUNTED, HEADLINE, SO_FAR

_BANDS = {
    "interval": "95% intervals",
    "deviation": "one standard deviation either way",
    "range": "their least and greatest values",
}


def y_label(chart: Chart) -> str:
    if chart.request.look.ylabel:
        return marked(chart.request.look.ylabel)
    return ", ".join(_label_of(chart, y) for y in chart.request.ys)


def _label_of(chart: Chart, y: str) -> str:
    shown = chart.words.metric if chart.request.x in CURVE_ROWS else chart.words.score
    y = SCORES[y].of if RUNG in chart.study.columns and y in SCORES else y  # it is not final there
    label, target = shown(y).label, chart.request.target
    return label if target is None else label.replace("target", f"{100 * target:.8g}% {HEADLINE}")


def heading(chart: Chart) -> str:
    if chart.request.look.title:
        return marked(chart.request.look.title)
    against = chart.words.axis(chart.request.x) + (" and SNR (dB)" if chart.heat_map else "")
    if not (against[:2].isupper() or has_formula(against)):
        against = against[0].lower() + against[1:]
    return f"{y_label(chart)} against {against}"


def legend_label(chart: Chart, lines: list[Line], even: bool) -> str:
    """For a line in all its panels. Seeds are given unless they are `even` across the figure."""
    settings = list(dict.fromkeys(setting for line in lines for setting in line.settings))
    tally = _tally(settings)
    remarks = [] if even else [f"n = {_span([setting.tally.seeds for setting in settings])}"]
    remarks.append(tally._replace(unfinished=0).left_out())
    if all(line.flat for line in lines) and not chart.xs:
        remarks.append(f"final level, no {'privacy' if chart.request.x in SO_FAR else 'channel'}")
    remark = ", ".join(filter(None, remarks))
    describe = chart.words.describe
    scheme, *others = {line.scheme for line in lines}
    plain = "each panel's scheme" if others else describe({"scheme": scheme})
    label = describe(chart.study.values_for_label(lines[0].values))
    label = label or ("defaults" if lines[0].values else plain)
    label += f": {_label_of(chart, lines[0].y)}" if lines[0].y else ""
    return f"{label} ({remark})" if remark else label


def has_even_seeds(chart: Chart) -> bool:
    return len({setting.tally.seeds for setting in chart.settings}) == 1


def footnote(chart: Chart) -> str:
    settings = chart.settings
    tally = _tally(settings)
    sentences = [_seeds_sentence([setting.tally.seeds for setting in settings], chart)]
    if tally.left_out():
        sentences.append(f"Of {sum(tally):,} runs, the means leave out {tally.left_out()}.")
        sentences.append("* marks a cell that lacks some." if chart.heat_map else "")
    if any(line.partial for line in chart.lines):
        sentences.append("Pale lines: no seed has finished and the furthest run is shown.")
    if chart.request.beside:
        drawn = {line.y for line in chart.lines if line.has_values}
        sentences += [f"No run here has {y}." for y in chart.request.ys if y not in drawn]
    if chart.request.target is not None:
        sentences.append("No point: not reached by every seed.")
    if chart.request.x not in CURVE_ROWS and RUNG not in chart.study.columns:
        sentences.append(early_end([run for setting in settings for run in setting.finished]))
    outcomes = [run for setting in settings for run in setting.outcomes]
    drawn_names = {name.removesuffix("_to_target") for name in (chart.request.x, *chart.request.ys)}
    if "energy" in drawn_names:
        sentences.append(unlike_energies(outcomes))
    if drawn_names & CONVERSIONS.keys() and None in units_of_energy(outcomes):
        sentences.append("Runs without transmit_power_dbm have no joules or seconds to draw.")
    strides = [run.stride for run in outcomes]
    if chart.request.x in CURVE_ROWS and max(strides) > 1:
        sentences.append(f"One evaluation in {_span(strides)} is drawn.")
    if (window := chart.request.look.smooth) > 1:
        sentences.append(f"Each seed's curve is a moving average over its last {window:,} points.")
    return " ".join(filter(None, [*sentences, chart.tuned, chart.extent]))


def early_end(finished: list[Outcome]) -> str:
    """After `rounds` is lowered, the last round may be one that was never evaluated."""
    ends = [
        run.evaluated_round for run in finished if run.evaluated_round < run.parameters["rounds"]
    ]
    if not ends:
        return ""
    return f"Final values are from round {_span(ends)}, the last that every run evaluated."


def no_final_value(outcomes: list[Outcome]) -> str:
    count = sum(outcome.status == UNEVALUATED for outcome in outcomes)
    return (
        f"{count:,} of the runs have no final values, and count as unfinished: they went past the "
        "last round now asked for, and until then only the untrained model was evaluated. "
        "A lower eval_every, or another --out, runs them anew."
    ) * (count > 0)


def unlike_energies(outcomes: list[Outcome]) -> str:
    return (
        "Energy in symbols at full power cannot be compared across these runs, since their "
        "transmit powers or bandwidths differ. energy_j has it in joules."
    ) * (len(units_of_energy(outcomes)) > 1)


def uncounted_totals(outcomes: list[Outcome]) -> Iterator[str]:
    for name in COUNTED:
        if count := sum(bool(np.isnan(outcome.row(name)).any()) for outcome in outcomes):
            yield (
                f"{count:,} of the runs began before airsweep counted {name}, so their settings "
                "have none. Another --out runs them anew."
            )


def infinite_metrics(outcomes: list[Outcome]) -> Iterator[str]:
    found = Counter(name for run in outcomes for name in run.own if np.isinf(run.score(name)))
    for name, count in found.items():
        yield f"{name} is infinite in {count:,} of the runs, so their settings have no mean of it."


def _seeds_sentence(seeds: list[int], chart: Chart) -> str:
    if max(seeds) <= 1:
        return "One seed, so no interval." if max(seeds) else ""
    band = chart.request.look.band
    drawn = band != "none" and not (chart.heat_map and band == "range")
    around = f", with {_BANDS[band]}{' in cells that have room' * chart.heat_map}" if drawn else ""
    if len(set(seeds)) == 1:
        return f"Means of {seeds[0]:,} seeds{around}."
    return f"Means of n = {_span(seeds)} finished seeds{around}{' if n > 1' * drawn}."


def _tally(settings: list[Setting]) -> Tally:
    return Tally.of(run for setting in settings for run in setting.outcomes)


def _span(counts: list[int]) -> str:
    return "–".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))
