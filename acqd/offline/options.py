"""Turns the text of the commands' options into values."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from acqd.decoding import DecoderName, parse_sequence
from acqd.errors import FileError, InputError, suggest
from acqd.runs import Run
from acqd.storage.text.sequences import read_numbers, read_sequence


def decoding_options(
    sequence: str | None, decoder: str | None, weights: str | None, sweep: str | None = None
) -> dict[str, Any]:
    """The keys of a method that the options replace."""
    if decoder is not None and decoder not in (names := get_args(DecoderName)):
        raise InputError(
            f"--decoder: there is no decoder {decoder!r:.40}; {suggest(decoder, names)}"
        )
    return {
        "sequence": None if sequence is None else _sequence(sequence),
        "decoder": decoder,
        "weights": None if weights is None else _weights(weights),
        "sweep_hz": None if sweep is None else _sweep(sweep),
    }


def _sweep(text: str) -> list[float]:
    try:
        first_hz, last_hz = map(float, text.split(":"))
    except ValueError:
        raise InputError(
            f"--sweep takes two frequencies in Hz, as in 5:8005, not {text!r:.60}"
        ) from None
    return [first_hz, last_hz]


def _sequence(text: str) -> str:
    """Bits, a name such as `maximal-7`, or a file of bits."""
    is_bits = re.fullmatch(r"[01\s,]+", text) is not None
    sequence = read_sequence(Path(text)) if not is_bits and _names_a_file(text) else text
    parse_sequence(sequence)
    return sequence


def _weights(text: str) -> str | list[float]:
    """`auto`, `equal`, numbers with commas between them, or a file of numbers."""
    if text in ("auto", "equal"):
        return text
    try:
        return [float(number) for number in re.split(r"[\s,;]+", text.strip("[] "))]
    except ValueError:
        if _names_a_file(text):
            return [float(weight) for weight in read_numbers(Path(text))]
    raise InputError(
        f"--weights takes auto, equal, numbers such as 1.2,0.9,0.9 or a file, not {text!r:.60}"
    )


def frames_option(text: str | None) -> tuple[range, ...] | None:
    """Numbers and ranges, as in `1,5-9,20-`."""
    if text is None:
        return None
    spans = []
    for part in text.split(","):
        match = re.fullmatch(r"(\d{1,18}) *(- *(\d{0,18}))?", part.strip())
        last = int(match[3] or 10**18 if match[2] else match[1]) if match else 0
        if not match or last < int(match[1]):
            raise InputError(
                f"--frames takes numbers and ranges, as in 1,5-9,20-, not {text!r:.60}"
            )
        spans.append(range(int(match[1]), last + 1))
    return tuple(spans)


def window_option(text: str | None, option: str) -> tuple[float, float] | None:
    """`LOW:HIGH`. A limit that is left out is open."""
    if text is None:
        return None
    with suppress(ValueError):
        low, high = text.split(":")
        if (window := (float(low or "-inf"), float(high or "inf")))[0] <= window[1]:
            return window
    raise InputError(f"{option} takes LOW:HIGH, as in 20:25.5, not {text!r:.60}")


def frames_within(run: Run, spans: tuple[range, ...]) -> list[int]:
    numbers = run.frame_numbers
    for span in spans:
        if not any(number in span for number in numbers):
            raise InputError(f"{run.path} holds none of the frames asked for, from {span.start}")
    return [number for number in numbers if any(number in span for span in spans)]


def _names_a_file(text: str) -> bool:
    if os.path.isfile(text):  # noqa: PTH113 (`Path.is_file` raises for text too long to be a name)
        return True
    if re.search(r"[/\\]|\.[A-Za-z]+$", text):
        raise FileError(f"{text:.200}: no such file")
    return False
