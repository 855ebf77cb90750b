"""What a reader found in the user's data, what it left out, and what it had to guess."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sim.errors import InputError, InputWarning


@dataclass
class Account:
    """Of one file, folder or function. `airsweep data` and `plan` print its `lines`."""

    source: str
    remarks: list[str] = field(default_factory=list)
    # The pieces of CORRECTIONS by which this data is read otherwise than it once was.
    corrections: set[str] = field(default_factory=set)
    unit: str = ""  # what was counted, such as lines
    counts: Counter[str] = field(default_factory=Counter)  # of that, by what became of it

    @property
    def examples(self) -> int:
        return self.counts["examples"]

    def count(self, found: int, unit: str, examples: int, skipped: Mapping[str, int]) -> None:
        """`found` is counted apart from the reading, so that a loss that nobody foresaw shows."""
        self.unit, parts = unit, {"examples": examples, **skipped}
        if found != sum(parts.values()):
            raise InputError(
                f"is refused, since its counts do not add up. It has {found:,} {unit}, and these "
                f"were found: {_listed(parts)}. Save it in another format, such as CSV or .npz, "
                "and please report this"
            )
        self.counts.update(parts)

    def leave_out(self, why: str, words: str) -> None:
        """One that was counted as an example."""
        self.counts.update({"examples": -1, why: 1})
        self.doubt(words)

    def lines(self) -> list[str]:
        return [f"{self.counts.total():,} {self.unit}: {_listed(self.counts)}", *self.remarks]

    def note(self, remark: str) -> None:
        if remark not in self.remarks:
            self.remarks.append(remark)

    def doubt(self, words: str) -> None:
        """For what can be read, but perhaps not as it was meant."""
        warnings.warn(f"{self.source}: {words}", InputWarning, stacklevel=1)


def _listed(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)


def some(names: Sequence[str], most: int = 12) -> str:
    """A list for a message, without its middle if it is long."""
    half = most // 2
    return ", ".join(names if len(names) <= most else [*names[:half], "…", *names[1 - half :]])
