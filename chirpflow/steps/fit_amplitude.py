"""The paper's procedures on an amplitude spectrum alone."""

from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from chirpflow.core.axis import read_axis
from chirpflow.core.step import checked
from chirpflow.core.variables import VARIABLES
from chirpflow.errors import InputError
from chirpflow.kernels.paper.spectrum import FEWEST_BINS
from chirpflow.steps.fit import TOLERANCE, Levels, Tolerance


@checked
def fit_amplitude(
    omega: ArrayLike,
    amplitude: ArrayLike,
    *,
    method: Literal["pointwise", "l2"] = "l2",
    levels: Levels = 1,
    tolerance: Tolerance = TOLERANCE,
) -> xr.Dataset:
    """Approximate an amplitude spectrum by a hierarchy of Gaussians, as the paper does.

    It needs no signal and no phase. The amplitude is taken to be even in omega. See docs/paper.md.

    Parameters
    ----------
    omega : array_like
        Angular frequencies that rise evenly from 0.
    amplitude : array_like
        The amplitude at each of them.
    method : {"l2", "pointwise"}
        `l2` is a fit by least squares. `pointwise` matches the height and the curvature of each maximum.
    levels : int
        The most levels of the hierarchy, each of which fits what the earlier ones left.
    tolerance : float
        Stop when the residual is this fraction of the amplitude. `pointwise` compares their peaks, and `l2`
        their norms.

    Returns
    -------
    xarray.Dataset
        `chirp_alpha`, `chirp_omega`, `chirp_sigma` and `chirp_level` along `chirp`, with a place for each
        Gaussian.

    Notes
    -----
    As a function of w, each Gaussian is

        alpha (exp(-(w - omega)^2 / (2 sigma)) + exp(-(w + omega)^2 / (2 sigma)))

    Examples
    --------
    >>> import numpy as np
    >>> import chirpflow
    >>> w = np.linspace(0, 2, 1001)
    >>> out = chirpflow.fit_amplitude(w, (4 - w**2) ** 2 * (0.5 + w**2), method="pointwise")
    >>> [round(out[name].item(), 4) for name in ("chirp_alpha", "chirp_omega", "chirp_sigma")]
    [13.4515, 1.0074, 0.3595]
    """
    from chirpflow.kernels.paper.fit import fit_gaussians

    grid, values = _numbers("omega", omega), _numbers("amplitude", amplitude)
    if grid.size != values.size:
        raise InputError(f"omega has {grid.size} values and amplitude {values.size}; they must have as many")
    step = read_axis(xr.Dataset(coords={"omega": grid}), "omega").interval
    if abs(grid[0]) > 1e-6 * step or grid[-1] < 0:
        raise InputError(f"omega must rise from 0, but runs from {grid[0]} to {grid[-1]}")
    gaussians, level = fit_gaussians(
        values.astype(np.float64), method=method, levels=levels, tolerance=tolerance
    )
    columns = dict(
        zip(("alpha", "omega", "sigma"), (gaussians * [1, step, step**2]).T, strict=True), level=level
    )
    return xr.Dataset(
        {
            f"chirp_{name}": ("chirp", column, {"long_name": VARIABLES[f"chirp_{name}"].meaning})
            for name, column in columns.items()
        }
    )


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim != 1 or array.size < FEWEST_BINS:
        raise InputError(
            f"{name} must be one row of {FEWEST_BINS} or more values, not of shape {array.shape}"
        )
    missing = np.flatnonzero(~np.isfinite(array))
    if missing.size:
        raise InputError(f"{name} is {array[missing[0]]} at sample {missing[0]}")
    return array
