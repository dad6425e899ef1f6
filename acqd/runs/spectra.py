"""A decoded frame with its axes: as a drift or mass spectrum, or as a labelled array."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from acqd.errors import InputError, MissingExtraError
from acqd.frame import Intensities, Result
from acqd.header import Axes, Header

if TYPE_CHECKING:
    import xarray

Window: TypeAlias = tuple[float, float] | None
"""The lowest and the highest value to take, or None for all."""

MAX_DENSE_CELLS = 2**28


@dataclass(frozen=True)
class Coordinate:
    name: str
    label: str
    unit: str
    values: NDArray[Any]


def crop(
    intensities: Intensities, axes: Axes, drift_ms: Window, mz: Window
) -> tuple[Intensities, list[Coordinate]]:
    """The part of a frame within the windows, and a coordinate for each of its dimensions."""
    scans = np.arange(intensities.shape[0])
    if axes.rows.key == "frequency_hz" and drift_ms is None:
        rows = Coordinate("frequency_hz", "Drive frequency", "Hz", np.asarray(axes.frequency_hz))
    elif axes.scan_us is not None or drift_ms is not None:
        rows = Coordinate("drift_ms", "Drift time", "ms", axes.drift_ms(scans))
    else:
        rows = Coordinate("scan", "Scan", "", scans)
    taken, rows = _within(rows, drift_ms)
    if isinstance(intensities, np.ndarray):
        if mz is not None:
            raise InputError("this recording is a trace, and has no m/z axis")
        return intensities[taken], [rows]
    bins = np.arange(intensities.shape[1])
    if (axes.bin_ns and axes.mz_slope_per_us) or mz is not None:
        columns = Coordinate("mz", "m/z", "", axes.mz(bins))
        if mz is None and columns.values[intensities.indices].all():
            # The bins before the time of flight's zero would all be labelled m/z 0.
            mz = (np.nextafter(0, 1), np.inf)
    else:
        columns = Coordinate("bin", "TOF bin", "", bins)
    taken_bins, columns = _within(columns, mz)
    return intensities[taken, taken_bins], [rows, columns]


def drift_spectrum(
    intensities: Intensities, axes: Axes, drift_ms: Window, mz: Window
) -> tuple[Coordinate, NDArray[Any]]:
    part, (rows, *_) = crop(intensities, axes, drift_ms, mz)
    return rows, np.asarray(part if part.ndim == 1 else part.sum(axis=1, dtype=float))


def mass_spectrum(
    intensities: Intensities, axes: Axes, drift_ms: Window, mz: Window
) -> tuple[Coordinate, NDArray[Any]]:
    if intensities.ndim == 1:
        raise InputError("this recording is a trace, and has no mass spectrum")
    part, (_, columns) = crop(intensities, axes, drift_ms, mz)
    return columns, np.asarray(part.sum(axis=0, dtype=float))


def to_xarray(result: Result, header: Header, drift_ms: Window, mz: Window) -> "xarray.DataArray":
    try:
        import xarray
    except ImportError:
        raise MissingExtraError("to_xarray", "xarray") from None
    part, coordinates = crop(result.intensities, header.axes, drift_ms, mz)
    if (cells := int(np.prod(part.shape))) > MAX_DENSE_CELLS:
        raise InputError(
            f"the array would hold {cells:,} values, and the limit is {MAX_DENSE_CELLS:,}; "
            "give a window, as in mz=(500, 600)"
        )
    return xarray.DataArray(
        part if isinstance(part, np.ndarray) else part.toarray(),
        dims=[c.name for c in coordinates],
        coords={
            c.name: (
                c.name,
                c.values,
                {"long_name": c.label} | ({"units": c.unit} if c.unit else {}),
            )
            for c in coordinates
        },
        name="intensity",
        attrs={
            "units": header.axes.unit,
            "decoder": result.decoder,
            "unassigned": result.unassigned,
            "warnings": "; ".join(result.warnings),
            "sample": header.sample.name,
            "polarity": header.sample.polarity,
        },
    )


def _within(coordinate: Coordinate, window: Window) -> tuple[slice, Coordinate]:
    if window is None:
        return slice(None), coordinate
    (low, high), values = window, coordinate.values
    rounding = 1e-12 * np.abs(values)  # so that a limit which is given as shown is included
    inside = np.flatnonzero((values + rounding >= low) & (values - rounding <= high))
    if not len(inside):
        raise InputError(
            f"nothing lies between {low:g} and {high:g}: "
            f"{coordinate.name} runs from {values[0]:g} to {values[-1]:g}"
        )
    taken = slice(inside[0], inside[-1] + 1)
    return taken, Coordinate(coordinate.name, coordinate.label, coordinate.unit, values[taken])
