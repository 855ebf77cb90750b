"""The manual's tables of results, computed from docs/results/."""

import pandas as pd

from tests.findings import energy, small_studies
from tests.findings.cells import cost, interval, percent, reporting, runs, table
from tests.findings.records import read

POINTS = {30: "30 dB, 20", 20: "20 dB, 200"}
CHANNELS = {
    "Rayleigh": "channel == 'rayleigh' and transmit_power_dbm.isna()",
    "correlated, 10°": "spread == 10 and not crowd",
    "correlated, 2°": "spread == 2 and not crowd",
    "Rician, κ = 10 dB": "channel == 'rician' and not crowd",
    "crowd, correlated, 10°": "spread == 10 and crowd",
    "crowd, correlated, 2°": "spread == 2 and crowd",
    "crowd, Rician": "channel == 'rician' and crowd",
    "cell, 30 dBm": "placement == 'cell' and transmit_power_dbm == 30",
    "cell, 20 dBm": "placement == 'cell' and transmit_power_dbm == 20",
    "square cell, 20 dBm": "placement == 'square-cell' and transmit_power_dbm == 20",
    "square cell, 0 dBm": "placement == 'square-cell' and transmit_power_dbm == 0",
}


def at(scheme, snr_db):
    return runs("paper", scheme, f"snr_db.isna() or snr_db == {snr_db}")


def paper():
    def row(point, scheme, snr_db):
        each = at(scheme, snr_db)
        accuracies = interval(each.late_accuracy), interval(each.final_accuracy)
        others = interval(each.variability, 2), interval(each.aggregation_nmse, 2, 1)
        return point, f"`{scheme}`", *accuracies, *others

    rows = [row("", "genie", 30)]
    for snr_db, point in POINTS.items():
        rows += [row(point, each, snr_db) for each in ("blue", "sum-same", "sum-diff")]
    header = "late accuracy", "final accuracy", "variability", "aggregation NMSE"
    return table(("SNR, pilots", "scheme", *header), rows)


def paper_differences():
    def row(words, measure, a, b, *form):
        pairs = (at(a, snr_db)[measure] - at(b, snr_db)[measure] for snr_db in POINTS)
        return f"`{a}` − `{b}`", words, *(interval(each, *form) for each in pairs)

    rows = [
        row("late accuracy", "late_accuracy", "blue", "sum-same"),
        row("late accuracy", "late_accuracy", "blue", "sum-diff"),
        row("late accuracy", "late_accuracy", "genie", "blue", 2),
        row("accuracy on digit 0", "class_0_accuracy", "genie", "blue"),
        row("rounds to 80%", "round_at_80", "blue", "genie", 0, 1),
        row("variability", "variability", "sum-same", "sum-diff", 2),
        row("aggregation NMSE", "aggregation_nmse", "sum-diff", "sum-same", 2, 1),
        row("late accuracy", "late_accuracy", "sum-same", "sum-diff"),
    ]
    return table(("difference", "in", *POINTS.values()), rows)


def fair():
    def row(scheme):
        each = runs("fair", scheme)
        chosen = f"`{each.server_optimiser.iloc[0]}`, {each.global_lr.iloc[0]:g}"
        lead = runs("fair", "blue").late_accuracy - each.late_accuracy
        late = interval(each.late_accuracy)
        return f"`{scheme}`", chosen, len(each), late, interval(lead) * (scheme != "blue")

    header = "scheme", "optimiser, rate", "seeds", "late accuracy", "`blue` leads by"
    return table(header, map(row, read("fair").scheme.unique()))


def fair_costs():
    scales = {"round_at_80": 1, "channel_uses_at_80": 1e-3, "energy_at_80": 1e-3}
    budgets = ["accuracy_in_budget", "accuracy_in_energy"]

    def row(words, each):
        costs = (cost(each[name], scale) for name, scale in scales.items())
        return words, *(interval(each[name]) for name in budgets), *costs

    def difference(rival):
        pair = (runs("fair", scheme)[[*budgets, *scales]] for scheme in ("blue", rival))
        blue, other = pd.DataFrame.align(*pair, join="inner")
        return row(f"`blue` − `{rival}`", blue - other)

    schemes = read("fair").query("scheme != 'genie'").scheme.unique()
    rows = [row(f"`{scheme}`", runs("fair", scheme)) for scheme in schemes]
    rows += map(difference, ["digital", "uniform-forcing"])
    header = "rounds to 80%", "uses to 80%, thousands", "energy to 80%, thousands"
    return table(("scheme", "at equal uses", "at equal energy", *header), rows)


def margins():
    def row(words, sweep, measure="late_accuracy", where="snr_db == 20"):
        blue, other = (runs(sweep, scheme, where)[measure] for scheme in ("blue", "sum-same"))
        return words, interval(blue), interval(other), interval(blue - other)

    rows = [
        row("the paper's", "paper"),
        row("own rate and optimiser", "fair"),
        row("the same, without seed 1", "fair", where="seed != 1"),
        row("the same, without seed 1, at equal energy", "fair", "accuracy_in_energy", "seed != 1"),
        row("our recipe, own rate", "best-rivals"),
        row("the same, at equal energy", "best-rivals", "accuracy_in_energy"),
    ]
    return table(("training", "`blue`", "`sum-same`", "`blue` leads by"), rows)


def on(channel, scheme):
    """Plain `blue` has the paper's combiner."""
    return runs(
        "channels", scheme, f"{CHANNELS[channel]} and (scheme != 'blue' or combiner == 'blue')"
    )


def late_with_divergences(setting):
    diverged = sum(setting.status == "diverged")
    return interval(setting.late_accuracy) + f" ({diverged} diverged)" * (diverged > 0)


def channels():
    def row(words):
        blue, other = (on(words, s) for s in ("blue", "sum-same"))
        lead = interval(blue.late_accuracy - other.late_accuracy)
        return words, *cells(blue), *cells(other), lead

    def cells(each):
        nmse = each.aggregation_nmse.dropna()
        return late_with_divergences(each), f"{nmse.median():.3f}" if len(nmse) else ""

    header = "channel", "`blue`", "NMSE", "`sum-same`", "NMSE", "`blue` leads by"
    return table(header, map(row, CHANNELS))


def channel_changes():
    def change(words, scheme, measure):
        here, plain = (on(each, scheme) for each in (words, "Rayleigh"))
        return here[measure] - plain[measure]

    def row(words):
        accuracies = (interval(change(words, s, "late_accuracy")) for s in ("blue", "sum-same"))
        return words, *accuracies, interval(change(words, "sum-same", "aggregation_nmse"), 2, 1)

    header = "change from Rayleigh", "`blue`", "`sum-same`", "its mean NMSE"
    return table(header, (row(words) for words in CHANNELS if words != "Rayleigh"))


def weighted():
    def row(words):
        ours, plain = (on(words, s) for s in ("blue-weighted", "blue"))
        assert (ours.status == "finished").all()
        late, gain = ours.late_accuracy, ours.late_accuracy - plain.late_accuracy
        lost = "; ".join(ours.sort_index().classes_lost.fillna("–"))
        return (
            words,
            interval(late),
            percent(late.min()),
            interval(gain),
            lost * any(map(str.isdigit, lost)),
        )

    header = "channel", "`blue-weighted`", "worst seed", "gain over `blue`", "digits lost, by seed"
    return table(header, map(row, CHANNELS))


def only_lmmse():
    def row(words):
        plain = runs("channels", "blue", f"{CHANNELS[words]} and combiner == 'lmmse'")
        lead = on(words, "blue-weighted").late_accuracy - plain.late_accuracy
        return words, late_with_divergences(plain), interval(lead)

    tried = "Rayleigh", "correlated, 2°", "crowd, correlated, 2°", "cell, 20 dBm"
    return table(("channel", "`blue` with `lmmse`", "`blue-weighted` leads by"), map(row, tried))


def low_snr():
    def row(sweep, key):
        each = reporting(sweep, "blue-adaptive")
        chosen = (f"`{x.rpartition('.')[2]}` {each[x].iloc[0]:g}" for x in ("global_lr", key))
        final, lost = each.final_accuracy, each.classes_lost.notna().sum()
        return f"`{sweep}`", ", ".join(chosen), interval(final), percent(final.min()), lost

    rows = row("low-snr", "scheme_options.margin"), row("low-snr-clip", "clip_factor")
    return table(
        ("search", "chose", "final accuracy", "worst seed", "seeds that lose a digit"), rows
    )


def best():
    each = runs("best", "blue")
    accuracies = interval(each.final_accuracy), percent(each.final_accuracy.min())
    row = f"{each.index.min()} to {each.index.max()}", *accuracies, f"{each.channel_uses.max():,}"
    return table(("seeds", "final accuracy", "worst seed", "channel uses"), [row])


def rivals():
    def row(each, ours):
        first = each.iloc[0]
        name = f"`{first.scheme}`" + ", `clip`" * (first.aggregation == "clip")
        lead = "" if each.equals(ours) else interval(ours.late_accuracy - each.late_accuracy)
        late = interval(each.late_accuracy), percent(each.late_accuracy.min())
        fall = percent(each.late_fall.max())
        return f"{first.snr_db:g} dB", name, f"{first.global_lr:g}", *late, fall, lead

    def rival(scheme, where):
        return runs("best-rivals", scheme, where)

    schemes = "blue", "blue-adaptive", "digital", "sum-same"
    at_20 = [rival(scheme, "snr_db == 20") for scheme in schemes]
    at_10 = [
        rival("blue-adaptive", f"snr_db == 10 and global_lr == {rate} and aggregation == '{rule}'")
        for rate in (0.8, 3.2)
        for rule in ("clip", "mean")
    ]
    at_10 += [rival("digital", "snr_db == 10")]
    header = "late accuracy", "worst seed", "worst fall", "behind the first by"
    rows = [row(each, group[0]) for group in (at_20, at_10) for each in group]
    return table(("SNR", "scheme", "rate", *header), rows)


PAGES = {
    "reproduction.md": [paper, paper_differences, small_studies.one_pilot, small_studies.matrices],
    "findings.md": [
        fair,
        fair_costs,
        margins,
        channels,
        channel_changes,
        weighted,
        only_lmmse,
        best,
        rivals,
        energy.frugal,
        energy.rates,
        energy.budgets,
        energy.budgets_at_one_rate,
        low_snr,
    ],
    "schemes.md": [small_studies.votes, small_studies.robust, small_studies.adaptive],
    "clients.md": [small_studies.privacy],
    "learning.md": [small_studies.published],
    "tuning.md": [energy.early_choices],
}
