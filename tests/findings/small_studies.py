"""The tables that each rest on one small sweep."""

from tests.findings.cells import interval, percent, runs, table
from tests.findings.records import read


def one_pilot():
    def row(snr_db, scheme, pilots):
        each = runs("one-pilot", scheme, f"snr_db == {snr_db} and pilot_length == {pilots}")
        symbols = f"{pilots} + {each.measurements.iloc[0]}"
        results = interval(each.final_accuracy), interval(each.aggregation_nmse, 2, 1)
        return f"{snr_db:g} dB", f"`{scheme}`", symbols, *results

    settings = read("one-pilot").groupby(["snr_db", "scheme", "pilot_length"]).groups
    ordered = sorted(settings, key=lambda each: (-each[0], each[1], -each[2]))
    header = "SNR", "scheme", "pilots + measurements", "final accuracy, %", "aggregation NMSE"
    return table(header, [row(*each) for each in ordered])


def matrices():
    def row(words, each):
        return words, interval(each.final_accuracy), interval(each.aggregation_nmse, 2, 1)

    own, shared = (
        runs("matrices", "blue", f"matrices == '{x}'")[["final_accuracy", "aggregation_nmse"]]
        for x in ("shuffled", "shared")
    )
    rows = row("one for each client and round", own), row("one for all", shared)
    header = "matrices", "final accuracy, %", "aggregation NMSE"
    return table(header, [*rows, row("the second minus the first", shared - own)])


def votes():
    def cell(partition, threshold):
        where = f"partition == '{partition}' and `scheme_options.threshold` == {threshold}"
        return interval(runs("votes", "fsk-mv", where).final_accuracy)

    rows = [(f"`{each}`", cell(each, 0), cell(each, 0.005)) for each in ("by-class", "iid")]
    return table(("`partition`", "no threshold", "0.005"), rows)


def robust():
    def cell(rule, attack):
        each = runs("robust", "blue", f"aggregation == '{rule}' and attack == '{attack}'")
        diverged = sum(each.status == "diverged")
        return f"{diverged} of {len(each)} diverged" if diverged else interval(each.final_accuracy)

    rules, attacks = ("mean", "clip", "geometric-median", "trimmed-mean"), ("inflate", "flip")
    rows = [(f"`{rule}`", *(cell(rule, each) for each in ("none", *attacks))) for rule in rules]
    return table(("rule", "no attack", *(f"`{each}`" for each in attacks)), rows)


def adaptive():
    def row(snr_db):
        plain, ours = (
            runs("adaptive", x, f"snr_db == {snr_db}") for x in ("blue", "blue-adaptive")
        )
        genie = runs("adaptive", "genie").final_accuracy
        first, second = plain.final_accuracy, ours.final_accuracy
        digit_0 = ", ".join(percent(each.class_0_accuracy.mean()) for each in (plain, ours))
        accuracies = map(interval, (first, second, second - first, genie - second))
        return f"{snr_db} dB", *accuracies, digit_0

    header = "SNR", "`blue`", "`blue-adaptive`", "gain", "behind the genie by"
    return table((*header, "digit 0: `blue`, `blue-adaptive`"), map(row, (10, 15)))


def privacy():
    targets = 3, 10, 30, 100, 300
    filters = *(f"`privacy_options.epsilon` == {each}" for each in targets), "privacy == 'none'"

    def row(scheme):
        cells = (interval(runs("privacy", scheme, each).final_accuracy) for each in filters)
        return f"`{scheme}`", *cells

    return table(("ε", *targets, "no privacy"), map(row, ("genie", "sum-dense")))


def published():
    def rounds(partition):
        found = runs("fedavg", "genie", f"partition == '{partition}'").sort_index().round_at_97
        return "{:.0f}, {:.0f} and {:.0f}".format(*found)

    (accuracy,) = runs("niid-bench", "genie").final_accuracy
    rows = [
        ("MNIST, iid: rounds to 97%", 87, rounds("iid")),
        ("MNIST, two shards for each client: rounds to 97%", 664, rounds("shards")),
        (
            "Fashion-MNIST, iid: accuracy after 50 rounds",
            "89.0%",
            f"{percent(accuracy)}%, on one seed",
        ),
    ]
    return table(("setting", "published", "here"), rows)
