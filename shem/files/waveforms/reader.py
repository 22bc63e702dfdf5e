"""A measured or simulated waveform, from a spreadsheet, a simulator or an instrument."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from shem.errors import ShemError
from shem.files.limits import MAX_CELLS, MAX_ROWS, MAX_TABLE_BYTES
from shem.files.tables.headers import identifier
from shem.files.text import check_count, counted, decode, listed, unpack
from shem.files.waveforms.formats import labview, pairs, plain, rawfile, scopes, spice_print, vcsv
from shem.files.waveforms.number_block import find_number_block
from shem.files.waveforms.recording import Recording
from shem.prefixes import si

_TEXT_READERS = (
    vcsv.read,
    labview.read,
    spice_print.read,
    scopes.read_gw_instek,
    scopes.read_rigol_bare,
    scopes.read_tektronix_channels,
)
_TABLE_READERS = (pairs.read_viva, pairs.read_multisim, scopes.read_rigol_numbered)


@dataclass(frozen=True)
class Waveform:
    times: np.ndarray  # seconds, strictly increasing, from 0 on
    columns: dict[str, np.ndarray]  # SI units
    description: str  # for the run to show
    doubts: tuple[str, ...]  # for the run to warn of
    aliases: dict[str, str]  # other names that circuit files may use, each with its column's name


def parse_waveform(data: bytes, name: str) -> Waveform:
    """Read a waveform in any of the known formats, on one axis of times."""
    with np.errstate(over="ignore", invalid="ignore"):
        found = [recording for recording in _read(unpack(data, name), name) if recording.signals]
        if not found:
            raise ShemError(f"{name} holds times, but no values. Add a column of them.")
        remarks = ["took the middle of each minimum and maximum"] if any(map(_is_envelope, found)) else []
        recordings = [_in_order(_middle(recording) if _is_envelope(recording) else recording) for recording in found]
        times = _common_times(recordings, name)
    signals = [signal for recording in recordings for signal in recording.signals]
    check_count(len(times), MAX_ROWS, "rows", name)
    check_count(len(times) * len(signals), MAX_CELLS, "values", name)
    names = _names([signal.label for signal in signals])
    values = [_at(times, recording.times, signal.values) for recording in recordings for signal in recording.signals]
    if any(not np.array_equal(recording.times, recordings[0].times) for recording in recordings):
        remarks.append("joined the signals' own times over the span that they share")
    if early := int((recordings[0].times < 0).sum()):
        remarks.append(f"left out {early:,} before time 0")
    shown = listed(f"{key} ({signal.remark})".removesuffix(" ()") for key, signal in zip(names, signals, strict=True))
    span = f"{counted(len(times), 'row')} from {si(times[0])}s to {si(times[-1])}s"
    aliases = {identifier(signal.alias): key for key, signal in zip(names, signals, strict=True) if signal.alias}
    return Waveform(
        times,
        dict(zip(names, values, strict=True)),
        "; ".join([f"Read {name}: {shown} in {span}", *remarks]) + ".",
        tuple(dict.fromkeys(doubt for recording in found for doubt in recording.doubts))[:1],
        {alias: key for alias, key in aliases.items() if alias not in names},
    )


def _read(data: bytes, name: str) -> list[Recording]:
    if (recordings := rawfile.read(data, name)) is not None:
        return recordings
    text = decode(data, name, MAX_TABLE_BYTES)
    for read_text in _TEXT_READERS:
        if (recordings := read_text(text, name)) is not None:
            return recordings
    table = find_number_block(text, name)
    for read_table in _TABLE_READERS:
        if (recordings := read_table(table, name)) is not None:
            return recordings
    return plain.read(table, name)


def _is_envelope(recording: Recording) -> bool:
    """Whether each time has two rows, the least value and the greatest, as a scope's peak detection gives them."""
    times = recording.times
    if len(times) < 6 or not np.array_equal(times[::2], times[1::2]) or (np.diff(times[::2]) <= 0).any():
        return False
    lows, highs = (np.array([signal.values[start::2] for signal in recording.signals]) for start in (0, 1))
    # A staircase also has two rows at each edge, but each level runs on to the next edge.
    is_staircase = np.array_equal(highs[:, :-1], lows[:, 1:]) and not np.array_equal(lows, highs)
    return not is_staircase and bool((lows <= highs).all() or (lows >= highs).all())


def _middle(recording: Recording) -> Recording:
    signals = [replace(signal, values=signal.values[::2] / 2 + signal.values[1::2] / 2) for signal in recording.signals]
    return Recording(recording.times[::2], signals, lambda row: recording.location(2 * row))


def _in_order(recording: Recording) -> Recording:
    """Refuse times that go backwards, and keep only the last of rows that have the same time."""
    times = recording.times
    falls, repeats = times[1:] < times[:-1], times[1:] == times[:-1]
    if falls.any():
        location = recording.location(int(falls.argmax()) + 1)
        raise ShemError(f"{location}: the time goes backwards. Give one run, sorted by its times.")
    if repeats.sum() > max(2, len(times) // 4):
        location = recording.location(int(repeats.argmax()) + 1)
        raise ShemError(f"{location}: this time and many others repeat. Save the times with more digits.")
    keep = np.append(~repeats, True)
    signals = [replace(signal, values=signal.values[keep]) for signal in recording.signals]
    return replace(recording, times=times[keep], signals=signals)


def _common_times(recordings: list[Recording], name: str) -> np.ndarray:
    """Every recording's times, where all of them have values, from the trigger on."""
    start = max(recording.times[0] for recording in recordings)
    end = min(recording.times[-1] for recording in recordings)
    if not 0 <= end < np.inf:
        raise ShemError(f"{name}: the times end at {end:g} s. Shift them so that the run starts at 0.")
    if start > end:
        raise ShemError(f"{name}: one signal ends at {end:g} s, before another starts. Export them over one span.")
    times = recordings[0].times
    others = [recording.times for recording in recordings if not np.array_equal(recording.times, times)]
    times = np.unique(np.concatenate([times, *others])) if others else times
    return times[(times >= max(start, 0)) & (times <= end)] + 0.0


def _at(times: np.ndarray, own_times: np.ndarray, values: np.ndarray) -> np.ndarray:
    tail = slice(len(own_times) - len(times), None)
    return values[tail] if np.array_equal(own_times[tail], times) else np.interp(times, own_times, values)


def _names(labels: list[str]) -> list[str]:
    """Identifiers that differ: V(in+) and V(in-) become V_inp and V_inn, and others that clash are numbered."""
    names = [identifier(label) or (f"y{count}" if len(labels) > 1 else "y") for count, label in enumerate(labels, 1)]
    counts = Counter(names)
    signed = [identifier(label.replace("+", "p").replace("-", "n")) for label in labels]
    names = [
        other if counts[key] > 1 and other not in counts and other else key
        for key, other in zip(names, signed, strict=True)
    ]
    counts, taken, numbers = Counter(names), set(names), Counter[str]()
    for index, key in enumerate(names):
        while counts[key] > 1 and names[index] in taken:
            numbers[key] += 1
            names[index] = f"{key}_{numbers[key]}"
        taken.add(names[index])
    return names
