"""What is measured in a round."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Record:
    """One round's metrics. A value is None where it was not measured."""

    round: int
    accuracy: float | None = None  # on the test set, from 0 to 1
    loss: float | None = None
    class_accuracy: list[float | None] | None = None
    channel_uses: int = 0  # so far, pilots included
    symbol_nmse: list[float | None] | None = None  # after combining: per client, or one for a sum
    aggregation_nmse: float | None = None  # the server's estimate against what was sent
