"""The ellipse that the ground traces in a chirp that three components share."""

import numpy as np


def polarisation(motion: np.ndarray, letters: np.ndarray) -> list[np.ndarray]:
    """Azimuth and incidence in degrees, and ellipticity, for each (station, chirp).

    `motion` is (station, component, chirp): amplitude times exp(j phase), or NaN. `letters` is (station,
    component). Ellipticity needs three components, incidence also that one is Z, and azimuth Z, N and E.
    """
    held = ~np.isnan(motion)
    motion = np.where(held, motion, 0)
    twice = (letters[:, :, None] == letters[:, None]).sum(axis=2) > 1
    usable = (held.sum(axis=1) == 3) & ~(held & twice[..., None]).any(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        motion = np.where(usable[:, None], motion / np.abs(motion).max(axis=1, keepdims=True), np.nan)
        up, north, east = (
            np.where(
                (own := held & (letters == letter)[..., None]).any(axis=1), (motion * own).sum(axis=1), np.nan
            )
            for letter in "ZNE"
        )
        turn = _to_major_axis((motion**2).sum(axis=1))
        major, minor = (
            np.sqrt((part(motion * turn[:, None]) ** 2).sum(axis=1)) for part in (np.real, np.imag)
        )
        incidence = np.arccos(np.minimum(np.abs((up * turn).real) / major, 1))
        # The horizontal motion has an axis even if the ellipse stands upright, as a Rayleigh wave's does.
        level = _to_major_axis(north**2 + east**2)
        azimuth = np.arctan2((east * level).real, (north * level).real)
        # Outwards, a P wave is in phase with the vertical and a retrograde one a quarter of a cycle ahead.
        ahead = (level * up).conj() * np.exp(-0.25j * np.pi)
        azimuth = np.where(np.isnan(up), np.nan, azimuth + np.pi * (ahead.real < 0))
        return [np.degrees(azimuth) % 360, np.degrees(incidence), minor / major]


def _to_major_axis(square: np.ndarray) -> np.ndarray:
    """The turn of phase after which a motion's real part is its major axis, from its summed squares."""
    return np.asarray(np.exp(-0.5j * np.angle(square)))
