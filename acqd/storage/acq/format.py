"""The run file as one format among the others: read as a recording, and written all at once."""

from collections.abc import Iterable
from itertools import chain, islice
from pathlib import Path

from acqd.errors import FileError, InputError
from acqd.header import Header
from acqd.storage.acq.reader import FrameEntry, RunFile
from acqd.storage.acq.records import FrameRecord, ResultRecord
from acqd.storage.acq.writer import RunWriter
from acqd.storage.recording import UIMF_FACT, OutputFrame, Recording, RunMetadata

_FRAMES_PER_COMMIT = 32


class AcqRecording(RunFile, Recording):
    """A run file, with the defaults that all recordings share."""

    def entries(self) -> list[FrameEntry]:
        entries = super().entries()
        if known := self.header.uimf_parameters:
            later = {e.number: e.facts[UIMF_FACT] for e in entries if UIMF_FACT in e.facts}
            if not later.keys() <= known.keys():
                try:
                    self.header = Header.parse(
                        dict(self.header) | {"uimf_parameters": known | later}
                    )
                except InputError as error:
                    raise FileError(f"{self.path} is damaged: {error}") from None
        return entries


def write_acq(path: Path, metadata: RunMetadata, items: Iterable[OutputFrame]) -> list[str]:
    remaining, scans = iter(items), metadata.header.axes.scans
    with RunWriter.create(path, metadata.header, metadata.programs) as writer:
        for first in remaining:
            with writer.transaction():
                for item in chain([first], islice(remaining, _FRAMES_PER_COMMIT - 1)):
                    _add_item(writer, item, scans)
        with writer.transaction():
            writer.add_losses(metadata.losses.items())
            for number, cause in metadata.failures.items():
                writer.add_failure(number, cause)
            for event in metadata.events:
                writer.add_event(event.kind, event.message, event.time)
            writer.set_verdict(metadata.verdict, metadata.reason)
    return []


def _add_item(writer: RunWriter, item: OutputFrame, scans: int) -> None:
    if item.raw is not None and item.raw.intensities.shape[0] != scans:
        raise InputError(
            f"frame {item.raw.number} has {item.raw.intensities.shape[0]} scans and others have "
            f"{scans}, but an .acq file holds one size; choose with --frames, or write .uimf"
        )
    writer.add_frame(item.entry if item.raw is None else FrameRecord.pack(item.raw))
    if item.result is not None:
        writer.add_result(ResultRecord.pack(item.entry.number, item.result))
