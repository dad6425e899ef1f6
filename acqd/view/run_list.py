"""The page's list of the runs in a folder, which is read in the background."""

import threading
from pathlib import Path

from acqd.errors import AcqdError, InputError
from acqd.storage.acq.catalog import HEADINGS, entry_cells, list_runs
from acqd.view.markup import render


class RunList:
    def __init__(self) -> None:
        self.html = ""

    def refresh(self, folder: Path) -> None:
        threading.Thread(target=self._read, args=[folder], name="run list", daemon=True).start()

    def _read(self, folder: Path) -> None:
        try:
            entries = list_runs(folder)
        except (AcqdError, OSError) as error:
            self.html = render("messages", "error", [str(error)])
            return
        rows = [(Path(e["path"]).name, e, entry_cells(e)) for e in reversed(entries)]
        self.html = render("runs", str(folder), HEADINGS, rows)


def run_in(folder: Path | None, name: str) -> Path:
    """The file that a browser has named, which must be a run file directly in the folder."""
    if folder is None:
        raise InputError(
            "this page cannot open runs: that takes the address that `acqd view` printed, "
            "and a daemon on this computer"
        )
    if Path(name).name != name or "\0" in name or not name.lower().endswith(".acq"):
        raise InputError(f"{name!r:.60} is not the name of a run file")
    return folder / name
