"""Words and units for parameters, values and metrics."""

from typing import Any, NamedTuple

from pipeline.parameters import value_text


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


def scheme_name(scheme: str) -> str:
    return _SCHEMES.get(scheme, scheme)


def value_label(key: str, value: Any) -> str:
    if key == "scheme":
        value = scheme_name(value)
    text = value_text(value)
    return shorten(text if isinstance(value, str) else text.replace("-", "−"), 36)


def axis_label(key: str) -> str:
    if key in METRICS:
        return METRICS[key].label
    name = _name(key)
    unit = _unit(key) or _UNITS.get(key)
    return name[:1].upper() + name[1:] + (f" ({unit})" if unit else "")


def describe(values: dict[str, Any]) -> str:
    """As in "BLUE, SNR 30 dB, pilot length 20"."""
    return ", ".join(_phrase(key, value) for key, value in values.items() if value is not None)


def _phrase(key: str, value: Any) -> str:
    text = value_label(key, value)
    if key == "scheme":
        return text
    if isinstance(value, str | bool):
        return f"{_name(key)}: {text}"
    return f"{_name(key)} {text}" + (f" {unit}" if (unit := _unit(key)) else "")


def _unit(key: str) -> str | None:
    return _ENDINGS.get(key.rpartition("_")[2]) if "_" in key.rpartition(".")[2] else None


def _name(key: str) -> str:
    words = key.removeprefix("scheme_options.").replace("_options.", " ")
    words = words.rpartition("_")[0] if _unit(key) else words
    return _NAMES.get(key, words.replace("_", " "))
