"""What happens to micrographs. Carbon covers the first 130 columns."""

import numpy as np


def scatter(value, count):
    def damage(pixels):
        pixels.ravel()[np.random.default_rng(0).integers(0, pixels.size, count)] = value
        return pixels

    return damage


def carbon(pixels):
    pixels[:, :130] += np.random.default_rng(0).normal(-3, 1, (len(pixels), 130))
    return pixels


DAMAGE = {
    "hot pixels": scatter(1e4, 100),
    "nan": scatter(np.nan, 100),
    "one late infinity": lambda pixels: np.where(
        np.arange(pixels.size).reshape(pixels.shape) == 600_000, np.inf, pixels
    ),
    "ramp": lambda pixels: pixels + np.linspace(0, 20, pixels.shape[1], dtype=np.float32),
    "offset": lambda pixels: pixels + 30_000,
    "carbon edge": carbon,
    "thick carbon": lambda pixels: np.where(np.arange(pixels.shape[1]) < 130, pixels - 5, pixels),
}
