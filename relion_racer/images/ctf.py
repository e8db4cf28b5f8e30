"""RELION's contrast transfer function.

Zernike terms and anisotropic magnification are left out: at a tenth of the particle's diameter they do not count.
"""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray

CTF_DTYPE = np.dtype(
    [
        (name, np.float32)
        for name in (
            "defocus_u_angst",
            "defocus_v_angst",
            "defocus_angle_deg",
            "voltage_kv",
            "spherical_aberration_mm",
            "amplitude_contrast",
            "phase_shift_deg",
            "b_factor_angst2",
        )
    ]
)
"""The parameters of one image's CTF."""


def evaluate_ctf(parameters: HostArray, shape: tuple[int, int], angpix: float) -> HostArray:
    """The CTF on the half spectrum of images of `shape`.

    Parameters
    ----------
    parameters : (n,) array of `CTF_DTYPE`.

    Returns
    -------
    (n, ny, nx // 2 + 1) array, positive at low frequency: flipping by its sign keeps the contrast.
    """
    p = {name: parameters[name].astype(np.float64) for name in CTF_DTYPE.fields or ()}
    volts = 1000 * p["voltage_kv"]
    wavelength_angst = 12.2643247 / np.sqrt(volts * (1 + 0.978466e-6 * volts))
    mean = np.pi * wavelength_angst * (p["defocus_u_angst"] + p["defocus_v_angst"]) / 2
    astigmatism = np.pi * wavelength_angst * (p["defocus_u_angst"] - p["defocus_v_angst"]) / 2
    twice_angle = 2 * np.radians(p["defocus_angle_deg"])
    terms = (
        mean + astigmatism * np.cos(twice_angle),
        mean - astigmatism * np.cos(twice_angle),
        2 * astigmatism * np.sin(twice_angle),
        -np.pi / 2 * 1e7 * p["spherical_aberration_mm"] * wavelength_angst**3,
        np.radians(p["phase_shift_deg"]) + np.arcsin(p["amplitude_contrast"]),
        -p["b_factor_angst2"] / 4,
    )
    xx, yy, xy, spherical, phase, decay = (term[:, None, None].astype(np.float32) for term in terms)

    rows = np.fft.fftfreq(shape[0], angpix)
    if shape[0] % 2 == 0:
        rows[shape[0] // 2] *= -1  # RELION takes the Nyquist row as positive
    ky, kx = rows[:, None].astype(np.float32), np.fft.rfftfreq(shape[1], angpix).astype(np.float32)
    k2 = ky * ky + kx * kx
    ctf: HostArray = np.sin((xx * kx * kx + phase) + yy * ky * ky + xy * kx * ky + spherical * (k2 * k2))
    return ctf * np.exp(decay * k2) if p["b_factor_angst2"].any() else ctf


def median_ctf(parameters: HostArray) -> HostArray:
    """The CTF of median defocus, as a (1,) array. It serves a whole micrograph, even a tilted one."""
    order = np.argsort(parameters["defocus_u_angst"] + parameters["defocus_v_angst"], kind="stable")
    return parameters[order[len(order) // 2 :][:1]]


def without_astigmatism(parameters: HostArray) -> HostArray:
    """With the mean defocus in every direction."""
    mean = parameters.copy()
    mean["defocus_u_angst"] = mean["defocus_v_angst"] = (mean["defocus_u_angst"] + mean["defocus_v_angst"]) / 2
    return mean


def underfocused(parameters: HostArray) -> HostArray:
    """With each negative defocus made positive. Nobody records in overfocus, so it is a slip of the sign."""
    mended, signs = (
        parameters.copy(),
        np.where(parameters["defocus_u_angst"] + parameters["defocus_v_angst"] < 0, -1, 1),
    )
    mended["defocus_u_angst"] *= signs
    mended["defocus_v_angst"] *= signs
    return mended
