"""`acqd devices` and `acqd check`."""

from dataclasses import asdict
from typing import Annotated

import typer

from acqd.cli.options import AsJson, ConfigName, Overrides
from acqd.errors import AcqdError, InputError

app = typer.Typer()

_STYLES = {"ok": "green", "skipped": "dim", "warning": "yellow", "problem": "bold red"}


@app.command()
def devices(
    timeout_s: Annotated[
        float,
        typer.Option(
            "--timeout", metavar="SECONDS", min=0.001, max=3600, help="Time limit per driver."
        ),
    ] = 10,
    as_json: AsJson = False,
) -> None:
    """List the attached hardware, and any driver that could not search for it."""
    from acqd.acquisition.checks import discover_devices
    from acqd.cli.console import print_json, print_table, terminal

    found, fields = list(discover_devices(timeout_s)), {"model", "serial", "version", "simulated"}
    if as_json:
        print_json(
            [
                vars(each) | {"devices": [one.model_dump(include=fields) for one in each.devices]}
                for each in found
            ]
        )
        return
    rows = []
    drivers_by_error: dict[str, list[str]] = {}
    for each in found:
        for one in each.devices:
            model = f"{one.model}, simulated" if one.simulated else one.model
            rows.append((each.driver, model, one.serial, one.version))
        if not each.devices:
            rows.append((each.driver, "cannot look" if each.error else "none found", "", ""))
        if each.error:
            drivers_by_error.setdefault(each.error, []).append(each.driver)
    print_table(("driver", "device", "serial", "version"), rows)
    for error, drivers in drivers_by_error.items():
        terminal().print(f"\n{', '.join(drivers)}: {error}", soft_wrap=True)


@app.command()
def check(
    config: ConfigName,
    assignments: Overrides = None,
    seconds: Annotated[
        float, typer.Option(help="How long to listen. Raise it to catch a rare glitch.")
    ] = 1.0,
    as_json: AsJson = False,
) -> None:
    """Test a config against the hardware, with the gate closed, and say what to fix."""
    from acqd.acquisition import checks
    from acqd.cli.console import print_json, terminal
    from acqd.config import load_config
    from acqd.log import configure_logging
    from acqd.service.options import split_assignments

    if not 1 <= seconds <= 300:
        raise InputError(f"--seconds must be from 1 to 300, not {seconds:g}")
    configure_logging("error")  # The findings say what a driver would log.
    limits, overrides = split_assignments(assignments)
    findings = []

    def report(finding: checks.Finding) -> None:
        findings.append(finding)
        if not as_json:
            terminal().print(f"{finding.verdict:<8}", style=_STYLES[finding.verdict], end=" ")
            terminal().print(f"{finding.subject:<9} {finding.detail}", soft_wrap=True)

    checks.check(load_config(config, overrides), report, seconds, limits.driver_timeout_s)
    if as_json:
        print_json([asdict(finding) for finding in findings])
    if problems := [finding for finding in findings if finding.verdict == "problem"]:
        # Repeat the first problem in full, for someone who sees only standard error.
        more = f" (and {len(problems) - 1} more)" if len(problems) > 1 else ""
        raise AcqdError(f"{problems[0].subject}: {problems[0].detail}{more}")
