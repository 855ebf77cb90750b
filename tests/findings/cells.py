"""Stored runs as the cells of a Markdown table, computed with SciPy and not by the report."""

from scipy import stats

from tests.findings.records import read

CHANCE = 0.1


def runs(sweep, scheme, where="seed >= 0"):
    """One setting, by seed. Leaving a diverged run out would flatter its scheme."""
    table = read(sweep).rename(columns={"channel_options.angular_spread_deg": "spread"})
    table = table[table.scheme == scheme].query(where).set_index("seed")
    assert len(table) and table.index.is_unique, (sweep, scheme, where)
    return table.fillna(dict.fromkeys(["final_accuracy", "late_accuracy"], CHANCE))


def reporting(sweep, scheme):
    return runs(sweep, scheme, "role == 'reports'")


def interval(values, digits=1, scale=100):
    """A difference of two settings is paired, since pandas aligns them by seed."""
    values = scale * values.dropna()
    if values.empty:
        return ""
    return f"{values.mean():,.{digits}f} ± {half_width(values):,.{digits}f}".replace("-", "−")


def half_width(values):
    return stats.t.ppf(0.975, len(values) - 1) * values.sem()


def cost(values, scale):
    """Of reaching a target, which every seed must."""
    if values.isna().any():
        return f"{values.count()} of {len(values)} seeds" if values.count() else "never"
    return interval(values, 0, scale)


def percent(value):
    return f"{100 * value:.1f}"


def table(header, rows):
    lines = [f"| {' | '.join(map(str, row))} |".replace("  ", " ") for row in [header, *rows]]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) + "\n"
