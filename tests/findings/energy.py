"""The tables and the figure of the comparison at equal energy."""

import pandas as pd
from matplotlib.figure import Figure

from tests.findings.cells import CHANCE, half_width, interval, percent, reporting, table
from tests.findings.records import BUDGETS, RESULTS, read

EQUALS = "blue-adaptive", "digital", "sum-same"
FIGURE = RESULTS.parent / "figures" / "frugal"


def frugal():
    def row(scheme):
        each, ours = (reporting("frugal-rivals", x) for x in (scheme, "blue-adaptive"))
        final, lead = each.final_accuracy, ours.final_accuracy - each.final_accuracy
        costs = f"{each.channel_uses.max():,.0f}", f"{each.energy.mean() / 1e6:.2f}"
        accuracies = interval(final), percent(final.min()), interval(lead) * bool(lead.any())
        return f"`{scheme}`", f"{each.global_lr.iloc[0]:g}", *costs, *accuracies

    header = "scheme", "rate", "channel uses", "energy, millions", "final accuracy", "worst seed"
    return table((*header, "`frugal` leads by"), map(row, EQUALS))


def tuning_scores(sweep, scheme):
    """The mean validation accuracy of each rate."""
    chose = read(sweep).query(f"role == 'chooses' and scheme == '{scheme}'")
    return chose.final_validation_accuracy.fillna(CHANCE).groupby(chose.global_lr).mean()


def rates():
    def row(scheme):
        scores = tuning_scores("frugal-rivals", scheme)
        return f"`{scheme}`", *(f"{rate:g}: {percent(x)}" for rate, x in scores.items())

    return table(("scheme", "the lowest rate", *[""] * 4, "the highest"), map(row, EQUALS))


def budgets():
    def row(rounds, sweep):
        found = [reporting(sweep, scheme) for scheme in EQUALS]
        cells = (f"{interval(x.final_accuracy)} ({x.global_lr.iloc[0]:g})" for x in found)
        leads = (interval(found[0].final_accuracy - x.final_accuracy) for x in found[1:])
        return rounds, f"{found[0].energy.mean() / 1e6:.2f}", *cells, *leads

    header = "rounds", "energy, millions", *(f"`{each}`" for each in EQUALS)
    rows = [row(*each) for each in BUDGETS.items()]
    return table((*header, "lead over `digital`", "lead over SUM"), rows)


def budgets_at_one_rate():
    def row(rounds):
        found = [reporting("frugal-rivals", x)[f"accuracy_at_{rounds}"] for x in EQUALS]
        return rounds, *map(interval, found), interval(found[0] - found[2])

    header = "stopped at round", *(f"`{each}`" for each in EQUALS), "lead over SUM"
    return table(header, map(row, list(BUDGETS)[:-1]))


def early_choices():
    def row(scheme):
        *early, last = (tuning_scores(sweep, scheme) for sweep in BUDGETS.values())
        return f"`{scheme}`", *(percent(last.max() - last[each.idxmax()]) for each in early)

    header = (f"chosen at round {rounds}" for rounds in list(BUDGETS)[:-1])
    return table(("points lost", *header), map(row, EQUALS))


def points():
    def point(sweep, scheme):
        each = reporting(sweep, scheme)
        accuracy = 100 * each.final_accuracy
        return scheme, each.energy.mean() / 1e6, accuracy.mean(), half_width(accuracy)

    rows = [point(sweep, scheme) for scheme in EQUALS for sweep in BUDGETS.values()]
    return pd.DataFrame(rows, columns=["scheme", "energy_millions", "accuracy", "half_width"])


def draw():
    figure, drawn = Figure(figsize=(5, 3.2), layout="constrained"), points()
    axes = figure.subplots()
    for (scheme, line), style in zip(drawn.groupby("scheme"), ("o-", "s--", "^:"), strict=True):
        numbers = line.energy_millions, line.accuracy, line.half_width
        axes.errorbar(*numbers, fmt=style, capsize=3, markersize=4, label=scheme)
    axes.set(xlabel="Energy (millions of symbols at full power)", ylabel="Final test accuracy (%)")
    axes.set(xlim=(0, None), ylim=(None, 100))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(FIGURE.with_suffix(".png"), dpi=160)
    drawn.to_csv(FIGURE.with_suffix(".csv"), index=False, float_format="%.6g")
