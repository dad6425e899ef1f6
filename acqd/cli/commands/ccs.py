"""`acqd ccs`: cross sections from a stepped-field series."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from acqd.cli.console import print_json, print_table, warn
from acqd.cli.options import AsJson, Charge, Force, Mass, check_mass
from acqd.errors import InputError

if TYPE_CHECKING:
    from acqd.analysis.stepped_field import IonFit

app = typer.Typer()

_MOST_WARNINGS = 10


@app.command()
def ccs(
    files: Annotated[list[Path], typer.Argument(help="Runs at three or more drift voltages.")],
    as_json: AsJson = False,
    picture: Annotated[
        Path | None, typer.Option("--plot", "--output", "-o", help="Draw the fit in this PNG.")
    ] = None,
    force: Force = False,
    threshold: Annotated[
        float | None, typer.Option(help="Leave out peaks below this share of the largest area.")
    ] = None,
    mass: Mass = None,
    charge: Charge = None,
) -> None:
    """Fit arrival time against drift voltage, for cross sections that need no calibrant."""
    from acqd.analysis.stepped_field import fit_stepped_field
    from acqd.runs.stepped_field import read_field_steps
    from acqd.storage.atomic import check_writable

    check_mass(mass)
    if picture is not None:
        if picture.suffix.lower() != ".png":
            raise InputError(f"{picture}: a picture's name must end in .png")
        check_writable(picture, force)
    steps, warnings = read_field_steps(files, threshold=threshold, mass_da=mass, charge=charge)
    for warning in warnings:
        warn(warning)
    fits, warnings = fit_stepped_field(steps)
    doubtful = sorted((fit for fit in fits if fit.warning), key=lambda fit: -fit.area)
    warnings += [f"{_name(fit)}: {fit.warning}" for fit in doubtful[:_MOST_WARNINGS]]
    if doubtful[_MOST_WARNINGS:]:
        warnings.append(f"{len(doubtful) - _MOST_WARNINGS} more fits are doubtful")
    for warning in warnings:
        warn(warning)
    if picture is not None:
        from acqd.view.stepped_field import save_fit_picture

        save_fit_picture(fits, picture, force)
    if as_json:
        print_json([fit.as_dict() for fit in fits])
    elif fits:
        print_table(("m/z", "z", "K0 cm²/Vs", "CCS Å²", "t0 ms", "runs", ""), map(_row, fits))
    else:
        print("no ion was found at three voltages")


def _name(fit: "IonFit") -> str:
    return f"m/z {fit.mz:.3f}" if fit.mz else f"the peak at {fit.points[-1].arrival_ms:.2f} ms"


def _row(fit: "IonFit") -> list[str]:
    return [
        f"{fit.mz:.4f}" if fit.mz else "",
        str(fit.charge or ""),
        f"{fit.k0:.4f} ± {fit.k0_sd:.4f}" if fit.k0 else "",
        f"{fit.ccs:.1f} ± {fit.ccs_sd:.1f}" if fit.ccs else "",
        f"{fit.t0_ms:.3f} ± {fit.t0_sd_ms:.3f}",
        str(len(fit.points)),
        (fit.warning or "").split(":")[0],
    ]
