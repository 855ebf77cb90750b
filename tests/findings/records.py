"""docs/results/: one row for each run that the manual quotes, taken from its results folder."""

from pathlib import Path

import pandas as pd

import airsweep

RESULTS = Path(__file__).parents[2] / "docs" / "results"
SWEEPS = (
    *("paper", "fair-tuning", "fair", "channels"),
    *("best-tuning", "best", "best-rivals", "frugal"),
    *("one-pilot", "matrices", "robust", "votes", "adaptive", "privacy", "fedavg", "niid-bench"),
)
BUDGETS = {100: "frugal-100", 200: "frugal-200", 400: "frugal-400", 700: "frugal-rivals"}  # rounds
# These make only some of their runs.
SEARCHES = "frugal-tuning", "low-snr", "low-snr-clip", *BUDGETS.values()
BUDGET = 520_000  # the paper's channel uses at 20 dB: 1,000 × (200 + 320)
ENERGY = 1_600_000  # about what SUM spends on those
_TEXT = {"run_id": str, "classes_lost": str}
ON_THE_WAY = {"validation_accuracy": [300, 500], "accuracy": [100, 200, 400]}  # in a search
PARAMETERS = [
    *("scheme", "seed", "snr_db", "transmit_power_dbm", "channel", "placement"),
    *("channel_options.angular_spread_deg", "crowd"),
    *("combiner", "recovery", "aggregation", "server_optimiser", "global_lr"),
]
_TUNED_IF_VARIED = [
    *("pilot_length", "measurements", "sparsity"),
    *("power_control_options.exponent", "scheme_options.margin", "clip_factor"),
]
TUNED = "global_lr", "aggregation", *_TUNED_IF_VARIED
# These are kept only for the sweeps that vary them.
IF_VARIED = [
    *("role", "rounds_done", *_TUNED_IF_VARIED),
    *("attack", "partition", "matrices", "scheme_options.threshold"),
    *("privacy", "privacy_options.epsilon"),
]
MEASURES = [
    *("final_accuracy", "late_accuracy", "final_validation_accuracy", "variability"),
    *("aggregation_nmse", "channel_uses", "energy"),
]


def read(name):
    return pd.read_csv(RESULTS / f"{name}.csv", index_col="run_id", dtype=_TEXT)


def store(folder):
    """Runs that are already stored stay, so seeds may come from several results folders."""
    results = airsweep.load(folder)
    runs = results.summary.set_index("run_id").query("status in ('finished', 'diverged', 'pruned')")
    runs = runs.assign(crowd=runs.reindex(columns=["channel_options.angles_deg"]).notna())
    finished = runs.index[runs.status == "finished"]
    evaluations = results.metrics.dropna(subset="accuracy")
    scores = _on_the_way(evaluations) if folder.name in SEARCHES else pd.DataFrame()
    evaluations = evaluations[evaluations.run_id.isin(finished)]
    more = {run_id: along(curve) for run_id, curve in evaluations.groupby("run_id")}
    varied = [key for key in IF_VARIED if key in runs and runs[key].nunique() > 1]
    rows = runs.reindex(columns=["status", *PARAMETERS, *varied, *MEASURES])
    rows = rows.join(pd.DataFrame(more).T).join(scores)
    _merge(folder.name, rows.dropna(axis="columns", how="all"))
    if folder.name == "paper":
        curves = evaluations.pivot(index="run_id", columns="round", values="accuracy")
        _merge("paper-curves", curves.loc[finished].rename(columns=str))


def along(curve):
    """What the summary lacks of one run's evaluations."""
    second_half = curve.accuracy[2 * curve["round"] >= curve["round"].max()]
    reached = curve[curve.accuracy >= 0.8]
    return {
        "accuracy_in_budget": curve.accuracy[curve.channel_uses <= BUDGET].iloc[-1],
        "accuracy_in_energy": curve.accuracy[curve.energy <= ENERGY].iloc[-1],
        "class_0_accuracy": curve.class_accuracy.iloc[-1][0],
        "classes_lost": " ".join(
            str(i) for i, x in enumerate(curve.class_accuracy.iloc[-1]) if x < 0.5
        ),
        "late_fall": (second_half.cummax() - second_half).max(),
        **{f"{cost}_at_80": reached[cost].min() for cost in ("round", "channel_uses", "energy")},
        "round_at_97": curve["round"][curve.accuracy >= 0.97].min(),
    }


def _on_the_way(evaluations):
    def at(metric, rounds):
        curves = evaluations.pivot(index="run_id", columns="round", values=metric)
        return curves.reindex(columns=rounds).add_prefix(f"{metric.partition('_')[0]}_at_")

    return pd.concat([at(*each) for each in ON_THE_WAY.items()], axis="columns")


def _merge(name, rows):
    if (path := RESULTS / f"{name}.csv").exists():
        rows = pd.concat([read(name).drop(rows.index, errors="ignore"), rows])
    rows.to_csv(path, float_format="%.8g", lineterminator="\n")
