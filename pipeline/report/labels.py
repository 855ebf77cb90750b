"""Our own words and units for parameters, values and metrics."""

from typing import NamedTuple


class Metric(NamedTuple):
    label: str
    scale: float = 1.0  # from the stored value to the one shown
    pattern: str = ".3g"


METRICS = {
    "round": Metric("Round"),
    "channel_uses": Metric("Channel uses (symbols)", pattern=",.0f"),
    "energy": Metric("Energy (symbols at full power)", pattern=",.0f"),
    "class": Metric("Class"),
    "client": Metric("Client"),
    "accuracy": Metric("Test accuracy (%)", 100, ".1f"),
    "validation_accuracy": Metric("Validation accuracy (%)", 100, ".1f"),
    "final_validation_accuracy": Metric("Final validation accuracy (%)", 100, ".1f"),
    "loss": Metric("Test loss (nats)"),
    "aggregation_nmse": Metric("Aggregation NMSE (ratio)"),
    "symbol_nmse": Metric("Symbol NMSE (ratio)"),
    "sinr_db": Metric("Measured SINR (dB)"),
    "final_accuracy": Metric("Final accuracy (%)", 100, ".1f"),
    "final_loss": Metric("Final loss (nats)", pattern=".3f"),
    "late_accuracy": Metric("Late accuracy (%)", 100, ".1f"),
    "variability": Metric("Variability (points)", 100, ".2f"),
    "rounds_to_target": Metric("Rounds to target", pattern=",.0f"),
    "channel_uses_to_target": Metric("Channel uses to target", pattern=",.0f"),
    "energy_to_target": Metric("Energy to target", pattern=",.0f"),
}
_SCHEMES = {
    "genie": "Genie",
    "blue": "BLUE",
    "sum-same": "SUM-same",
    "sum-diff": "SUM-diff",
    "blue-adaptive": "BLUE-adaptive",
    "sparse-genie": "Sparse genie",
    "sum-dense": "SUM-dense",
    "fsk-mv": "FSK-MV",
    "channel-inversion": "Channel inversion",
    "uniform-forcing": "Uniform forcing",
    "digital": "Digital",
}
_NAMES = {
    "snr_db": "SNR",
    "fading_min_db": "weakest fading",
    "fading_max_db": "strongest fading",
    "placement_options.radius_m": "cell radius",
    "placement_options.min_distance_m": "least distance",
    "channel_options.k_factor_db": "K-factor",
    "iht_iterations": "IHT iterations",
    "local_lr": "local learning rate",
    "global_lr": "global learning rate",
    "global_lr_decay": "global rate decay",
    "proximal_mu": "proximal μ",
    "dirichlet_alpha": "Dirichlet alpha",
}
_ENDINGS = {"db": "dB", "dbm": "dBm", "hz": "Hz", "deg": "degrees"}
_UNITS = {
    "placement_options.radius_m": "m",
    "placement_options.min_distance_m": "m",
    "pilot_length": "symbols",
    "coherence_length": "symbols",
    "measurements": "symbols",
    "sparsity": "entries",
    "eval_every": "rounds",
    "batch_size": "examples",
    "participation": "fraction",
    "clip_factor": "median norms",
}


def shorten(text: str, length: int) -> str:
    """Cuts the middle, since names tend to differ at their ends."""
    half = (length - 1) // 2
    return text if len(text) <= length else f"{text[:half]}…{text[-half:]}"


def built_in_name(key: str, value: str) -> str:
    return _SCHEMES.get(value, value) if key == "scheme" else value


def axis_label(key: str, name: str | None = None) -> str:
    """`name` stands in for the parameter's own, and keeps its unit unless it has one."""
    unit = None if (name or "").endswith((")", "]")) else unit_of(key) or _UNITS.get(key)
    usual = name_of(key)
    return (name or usual[:1].upper() + usual[1:]) + (f" ({unit})" if unit else "")


def unit_of(key: str) -> str | None:
    return _ENDINGS.get(key.rpartition("_")[2]) if "_" in key.rpartition(".")[2] else None


def name_of(key: str) -> str:
    words = key.removeprefix("scheme_options.").replace("_options.", " ")
    words = words.rpartition("_")[0] if unit_of(key) else words
    return _NAMES.get(key, words.replace("_", " "))
