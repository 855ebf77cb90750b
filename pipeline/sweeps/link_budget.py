"""How strongly clients arrive, what files of channels give, and what there seems a mistake."""

import contextlib
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.sweeps.trials import one_of_each
from sim.arrays import Real
from sim.data.recordings import Recording
from sim.errors import InputError
from sim.parameters.config import Config
from sim.parts.references import label_of
from sim.planning.prepare import Setup
from sim.planning.try_out import OF_THE_RADIO, NotHere, Trial

# For the median client, with the gain of all the antennas. The paper has 30 dB.
_HOPELESS_DB = -25
_UNHEARD_OF_DB = 60  # for the weakest client at one antenna
_MOST_DROPS = 300
_DECIDING = ("snr_db", "antennas", "clients")
_DECIDING_THE_SINR = (*_DECIDING, "pilot_length", "sparsity", "measurements")
# To keep `plan` quick. The second bounds the numbers in the clients' covariances.
_MOST_LINKS, _LARGEST_TRIED = 12, 2**21


def link_budget(setups: Sequence[Setup], notes: list[str]) -> tuple[float, float] | None:
    """The least and the greatest ρβ_k in dB, if any run has a radio."""
    with_radio = list(filter(_has_radio, setups))
    channels = {setup.config.channel: setup for setup in with_radio}
    sets_fading = {name: Trial(setup).channel_sets_fading() for name, setup in channels.items()}
    kinds = ["placement", *["channel"] * any(sets_fading.values())]
    radios = one_of_each(with_radio, kinds, _DECIDING)
    ends: list[float] = []
    doubts: dict[str, str] = {}  # one of each kind
    for setup in radios[:: max(1, len(radios) // _MOST_DROPS)] + radios[-1:]:
        with contextlib.suppress(NotHere, InputError):  # the trials have told of those
            fading = Trial(setup).fading(ask_the_channel=sets_fading[setup.config.channel])
            received = setup.config.snr_db + 10 * np.log10(fading)
            ends += received.min(), received.max()
            doubts = dict(_doubts(setup.config, received)) | doubts
    notes += [*doubts.values(), *dict.fromkeys(note for s in setups for note in _short_files(s))]
    notes += (note for each in _channel_files(setups) for note in _doubts_of_a_file(*each))
    return (float(min(ends)), float(max(ends))) if ends else None


def describe_channel_files(setups: Sequence[Setup]) -> Iterator[str]:
    """How each file is read, and how much of it the runs take."""
    for name, recording, configs in _channel_files(setups):
        draws, antennas, clients = recording.shape
        taken = [
            f"draws: {draws:,}, all in use",
            f"antennas: the first {_span([x.antennas for x in configs])} of {antennas:,}",
            f"clients: {_span([x.clients for x in configs])} of {clients:,}",
        ]
        if recording.drops > 1:
            used = {recording.drop_of(x.seed) for x in configs}
            taken.insert(0, f"drops: {len(used):,} of {recording.drops:,}, one for each seed")
        yield f"Channels of {name}: {recording.account}"
        yield f"  {'; '.join(taken)}"


def _channel_files(setups: Sequence[Setup]) -> Iterator[tuple[str, Recording, list[Config]]]:
    """Each way in which a file is read, with the runs that read it so."""
    found: dict[tuple[str, Recording], list[Config]] = defaultdict(list)
    for setup in setups:
        if recording := dict(setup.recordings).get("channel"):
            found[label_of("channel", setup.config.channel), recording].append(setup.config)
    return ((name, recording, configs) for (name, recording), configs in found.items())


def _span(counts: list[int]) -> str:
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def _doubts_of_a_file(name: str, recording: Recording, configs: list[Config]) -> Iterator[str]:
    yield from (f"{name}: {doubt}" for doubt in recording.doubts)
    seeds = {config.seed for config in configs}
    if recording.drops > 1 and (used := len(set(map(recording.drop_of, seeds)))) < len(seeds):
        yield (
            f"the {len(seeds):,} seeds share {used:,} of the drops in {name}: seed s takes drop "
            f"s mod {recording.drops:,}"
        )


def _has_radio(setup: Setup) -> bool:
    return "transmit_power_dbm" not in setup.unused


def _doubts(config: Config, received: Real) -> Iterator[tuple[str, str]]:
    span = f"clients arrive at {received.min():.0f} to {received.max():.0f} dB at each antenna"
    physical = config.transmit_power_dbm is not None
    power = f"transmit_power_dbm = {config.transmit_power_dbm:g}" if physical else ""
    if statistics.median(received.tolist()) + 10 * np.log10(config.antennas) < _HOPELESS_DB:
        advice = (
            ""
            if physical
            else ". snr_db is the SNR before path loss: for a cell or a file with path loss, "
            "give transmit_power_dbm in its place, as in transmit_power_dbm = 20"
        )
        power = power or f"snr_db = {config.snr_db:g}"
        yield "weak", f"with {power} the link is hopeless: {span}{advice}"
    elif physical and received.min() > _UNHEARD_OF_DB:
        advice = 'physical units need a path loss, as of placement = "square-cell"'
        yield "strong", f"with {power} there is next to no noise: {span}; {advice}"


def where_blue_fails(setups: Sequence[Setup]) -> Iterator[str]:
    """Plain BLUE recovers entries out of noise alone, and those can wreck the model."""
    if any(setup.config.scheme == "blue-weighted" for setup in setups):
        return
    # The user's own radio is left alone: it may be slow, or not meant for this machine.
    plain = [
        setup
        for setup in setups
        if (setup.config.scheme, setup.config.combiner) == ("blue", "blue")
        and not any(map(setup.parts.is_own, OF_THE_RADIO))
    ]
    links = one_of_each(plain, ["placement", "channel", "power_control"], _DECIDING_THE_SINR)
    for setup in links[:: 1 + len(links) // _MOST_LINKS]:
        config = setup.config
        if not setup.dataset or config.antennas**2 * config.clients > _LARGEST_TRIED:
            continue
        with contextlib.suppress(NotHere, InputError):
            assert config.measurements and config.sparsity
            sinr = Trial(setup).weakest_sinr()
            if 0 < sinr * config.measurements < config.sparsity:  # its entries are below the noise
                yield (
                    "Poor link: in some runs of blue, a client's SINR is only "
                    f"{10 * np.log10(sinr):.0f} dB. Its recovered update is then noise, and may "
                    'make the model diverge. With scheme = "blue-weighted" and combiner = '
                    '"lmmse", such a client loses only its own update'
                )
                return


def _short_files(setup: Setup) -> Iterator[str]:
    config = setup.config
    for key, recording in setup.recordings:
        name, held = label_of(key, getattr(config, key)), recording.shape[0]
        if key == "updates" and held < config.rounds:
            yield f"{name} has {held:,} rounds, so a run of {config.rounds:,} goes through it again"
        draws = f"{held:,} draw{'s' * (held > 1)}{' in each drop' * (recording.drops > 1)}"
        if key == "channel" and held < config.rounds:
            yield f"{name} has {draws}, so a run of {config.rounds:,} rounds reuses draws"
        if key == "channel" and held < 2 * config.antennas:
            yield (
                f"{name} has only {draws} for {config.antennas:,} antennas: covariances "
                "from so few tell the base station too much, which flatters its estimates"
            )
