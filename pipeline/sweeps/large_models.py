"""A note on runs whose recovery takes much longer than it need."""

from collections.abc import Iterator, Sequence

from sim.planning.prepare import Setup

# A pursuit passes over an update once for each entry. From about here, message passing is faster.
_LARGE = 50_000
_MANY_ENTRIES = 125


def slow_recovery(setups: Sequence[Setup]) -> Iterator[str]:
    slow = [setup for setup in setups if _pursues_many(setup)]
    # A sweep that compares it with message passing needs no telling.
    if slow and not any(_speed(setup) == "fast" for setup in setups):
        worst = max(slow, key=lambda setup: setup.size)
        yield (
            f'recovery = "{worst.config.recovery}" is slow at {worst.size:,} weights, since it '
            'passes over all of them for each entry that is sent: recovery = "amp" with matrices '
            '= "fourier" is much faster'
        )


def _speed(setup: Setup) -> str | None:
    return None if "recovery" in setup.unused else setup.parts.traits("recovery").on_large_models


def _pursues_many(setup: Setup) -> bool:
    is_large = setup.size >= _LARGE and (setup.config.sparsity or 0) >= _MANY_ENTRIES
    return is_large and _speed(setup) == "slow"
