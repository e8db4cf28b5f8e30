"""One stored fit for each project, so that tests of the plumbing do not learn the same again."""

from dataclasses import replace
from pathlib import Path

from relion_racer.engine import training
from relion_racer.images.picked import digest_of

_FITS = {}


def _content(image):
    pixels = Path(image.file.path).read_bytes()[image.file.data_offset_bytes :]
    return digest_of(f"{hash(pixels)} {image.file.shape} {image.file_angpix} {image.treatment}", image.columns)


def train_once(images, settings, team, *more):
    """The fit names its images by their paths and times, so those are renewed."""
    contents = {image.digest: _content(image) for image in images}
    if (key := (settings, training.search_sizes.__name__, frozenset(contents.values()))) not in _FITS:
        fit = training.train(images, settings, team, *more)
        _FITS[key] = fit, {contents[digest] for digest in fit.digests}
    fit, used = _FITS[key]
    return replace(fit, digests=tuple(digest for digest, content in contents.items() if content in used))
