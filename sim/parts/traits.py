"""What a part says of itself, so that other code need not know it by name."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from sim.errors import Conflict

Target = TypeVar("Target")


@dataclass(frozen=True)
class PartTraits:
    """Decorates a part's function or class. A subclass does not inherit them.

    Each default is what is safe to assume of code that says nothing. The functions are handed the
    run's `RunFacts`, and must be quick: planning calls them for every run.
    """

    reads: Collection[str] = ()  # which of the parameters marked `ReadBy` it reads
    # Given its options, the parameters that have no effect because it decides in their place.
    replaces: Callable[[Mapping[str, Any]], Collection[str]] | None = None
    conflicts: Callable[[Any], Iterable[Conflict]] = lambda run: ()  # why it cannot run
    notes: Callable[[Any], Iterable[str]] = lambda run: ()  # why it does less than it seems to
    recording: Callable[[Any], Any] | None = None  # describes the file that it reads
    memory_bytes: Callable[[Any], int] | None = None
    round_cost: Callable[[Any], float] | None = None  # with a round of the paper's BLUE as 1
    depends_on_seed: bool = True  # in what `plan` shows: a placement's β, a partition's sizes
    # `theory.py` holds for this channel or combiner, or knows this power control from β alone.
    closed_form: bool = False

    # Given its options, whether it leaves the `horizon` that it asks for unused, and out of the id.
    ignores_horizon: Callable[[Mapping[str, Any]], bool] = lambda options: False
    can_be_skipped: bool = False  # a stage that hands on what it is given

    steps_itself: bool = True  # a local algorithm that asks the engine for each gradient
    gives_only_signs: bool = False  # a scheme
    # Given a placement's options, whether it gives the same for every `round_number`.
    stands_still: Callable[[Mapping[str, Any]], bool] = lambda options: False
    steady: bool = False  # a channel that is the same for an interval's pilots and data
    diagonal: bool = False  # a channel whose antennas fade independently
    sets_fading: bool = False  # a channel that has a say in β
    needs_pilot_per_client: bool = False  # an assignment of pilots
    takes_everyone: bool = False  # a selection that picks all clients when it may
    inverts_the_channels: bool = False  # a combiner, which then needs K independent ones
    needs_only_the_sum: bool = False  # an aggregation
    takes_all_rows: bool = False  # a recovery that is handed a round's vectors at once
    on_large_models: Literal["fast", "slow"] | None = None  # a recovery
    sizes_follow_classes: bool = False  # a partition that needs no labels to give its sizes
    takes_bytes: bool = False  # an augmentation that only moves pixels, so they can stay bytes
    longest_delay: Callable[[Mapping[str, Any]], int] | None = None  # given a delay's options
    # Given a loss's options, and whether the targets are real: whether every engine computes it.
    is_the_tasks_loss: Callable[[Mapping[str, Any], bool], bool] | None = None

    def __call__(self, target: Target) -> Target:
        _DECLARED[id(target)] = self
        return target


_DECLARED: dict[int, PartTraits] = {}  # by id, since a user's callable may not be hashable
NO_TRAITS = PartTraits()


def traits_of(target: object) -> PartTraits:
    return _DECLARED.get(id(target), NO_TRAITS)
