"""`acqd demo`, `run` and `replay`. Each makes one run with a private daemon."""

import sys
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from acqd.cli.options import AsJson, ConfigName, Duration, ExternalStart, Force, Overrides, Workers
from acqd.errors import AcqdError, InputError

if TYPE_CHECKING:
    from acqd.acquisition.source import Source
    from acqd.service.control.controller import RunRequest
    from acqd.service.options import Limits

app = typer.Typer()

Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="The .acq file. Default: named by the time.")
]

_DEMO_FRAMES = 24
_IDLE_S = 60.0


@app.command()
def demo(
    folder: Annotated[Path, typer.Option(help="Where to leave the run and its picture.")] = Path(),
) -> None:
    """Acquire six peptides on the simulated instrument, decode them live, and show the result."""
    from acqd.cli.truth import print_found_beside_truth
    from acqd.runs import open_run
    from acqd.view.picture import save_picture

    folder.mkdir(parents=True, exist_ok=True)
    path = folder / _timed_name("acqd-demo")
    print("Simulated IMS-TOF, 7-bit sequence, 1,270 scans × 62,500 bins a frame, in real time\n")
    run("sim-tof", _DEMO_FRAMES, path)
    with open_run(path) as recording:
        print()
        print_found_beside_truth(recording)
        save_picture(recording, path.with_suffix(".png"))
    print(f"\nRaw beside decoded: {path.with_suffix('.png')}")


@app.command()
def run(
    config: ConfigName,
    frames: Annotated[int | None, typer.Option(min=1, help="Default: until Ctrl-C.")] = None,
    output: Output = None,
    assignments: Overrides = None,
    workers: Workers = 1,
    force: Force = False,
    as_json: AsJson = False,
    duration_s: Duration = None,
    external_start: ExternalStart = False,
) -> None:
    """Acquire and decode one run, then exit. `--set` also takes a control's NAME=VALUE."""
    from acqd.acquisition.instrument import Instrument
    from acqd.cli.run_status import parse_control_values
    from acqd.config import control_names, load_config
    from acqd.protocol.requests import Start
    from acqd.service.control.controller import RunRequest
    from acqd.service.options import split_assignments

    limits, overrides = split_assignments(assignments)
    Start.parse({"frames": frames, "duration_s": duration_s})
    names = control_names(config)
    for_controls = [text for text in overrides if text.split("=")[0].strip() in names]
    parsed = load_config(config, [text for text in overrides if text not in for_controls])
    if external_start:
        parsed.require_start_input()
    make_source = partial(Instrument, parsed, limits.clock_timeout_s)
    path = output or _timed_name("run")
    request = RunRequest(path, frames, duration_s, external_start=external_start)
    _run(make_source, request, workers, limits, force, as_json, parse_control_values(for_controls))


@app.command()
def replay(
    source: Annotated[Path, typer.Argument(metavar="FILE", help="An .acq or encoded UIMF file.")],
    output: Output = None,
    paced: Annotated[bool, typer.Option("--paced", help="Take as long as the recording.")] = False,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep decoding a file that is still being written.")
    ] = False,
    idle_s: Annotated[
        float | None,
        typer.Option(
            help=f"With --follow: end after this long without a change (default {_IDLE_S:g})."
        ),
    ] = None,
    sequence: Annotated[str | None, typer.Option(help="Override the file's sequence.")] = None,
    assignments: Overrides = None,
    workers: Workers = 1,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Play a recording through the whole pipeline."""
    from acqd.acquisition.replay import FollowingReplay, Replay
    from acqd.cli.console import warn
    from acqd.service.control.controller import RunRequest
    from acqd.service.main import check_run_path
    from acqd.service.options import split_assignments
    from acqd.storage.atomic import check_not_input

    limits, overrides = split_assignments(assignments)
    if overrides:
        raise InputError(f"{', '.join(overrides)}: a replay takes only service.* settings")
    if output:
        check_not_input(output, source)
    if paced and follow:
        raise InputError("choose one of --paced and --follow")
    if idle_s is not None and not (follow and idle_s > 0):
        raise InputError("--idle-s goes with --follow, and takes a time above 0")
    check_run_path(output := output or _timed_name("replay"), force)  # before any waiting
    if follow:
        print(f"waiting for a whole frame in {source}", file=sys.stderr, flush=True)
        played: Replay = FollowingReplay(source, sequence, idle_s or _IDLE_S)
    else:
        played = Replay(source, sequence, paced)
    frames = None if follow else len(played.numbers)
    try:
        _run(lambda: played, RunRequest(output, frames), workers, limits, force, as_json)
    finally:
        played.close()
        for warning in played.left_out:
            warn(warning)


def _timed_name(stem: str) -> Path:
    return Path(f"{stem}-{datetime.now():%Y%m%d-%H%M%S}.acq")


def _run(
    make_source: Callable[[], "Source"],
    request: "RunRequest",
    workers: int,
    limits: "Limits",
    force: bool,
    as_json: bool,
    control_values: Mapping[str, float] = {},
) -> None:
    from acqd.cli.console import print_fields, print_json, warn
    from acqd.cli.run_status import require_no_losses, run_bars, run_fields
    from acqd.log import configure_logging
    from acqd.service.main import run_once
    from acqd.service.options import ServiceOptions

    configure_logging("critical")  # the summary below reports whatever went wrong
    options, path = ServiceOptions(workers=workers, limits=limits), request.path
    with run_bars() as show:
        progress = run_once(make_source, request, options, force, show, control_values)
        show(status := progress.status())
    print_json(status) if as_json else print_fields(run_fields(status))
    if progress.frames_flagged:
        warn(f"some frames are flagged as suspect; `acqd info {path}` says why")
    if progress.fault:
        raise AcqdError(progress.fault)
    require_no_losses(status)
    if workers and (undecoded := progress.frames_stored - progress.frames_decoded):
        raise AcqdError(f"{undecoded} frames are stored and not decoded: try `acqd demux {path}`")
