"""`relion-racer templates DIR`: copy out the job files, pipelines and queue scripts."""

from __future__ import annotations

import argparse
import shutil
from collections.abc import Sequence
from pathlib import Path

from relion_racer.errors import RacerError
from relion_racer.files import atomically
from relion_racer.job.log import say

_PACKAGE = Path(__file__).resolve().parents[1]
_PLACES = (_PACKAGE / "relion_job_templates", _PACKAGE.parent / "relion_job_templates")  # installed; in a checkout


def main(arguments: Sequence[str]) -> int:
    """Copy the templates. Files that the user has edited are never overwritten."""
    parser = argparse.ArgumentParser("relion-racer templates", description="Copy out the job templates.")
    parser.add_argument("directory", type=Path, metavar="DIR")
    directory = parser.parse_args(arguments).directory
    root = next(place for place in _PLACES if place.is_dir())
    copies = {path: directory / path.relative_to(root) for path in sorted(root.rglob("*")) if path.is_file()}
    for source, target in copies.items():
        if target.exists() and (not target.is_file() or target.read_bytes() != source.read_bytes()):
            raise RacerError(f"{target} exists and differs from the template", "Move it away, or name a new directory")
    for source, target in copies.items():
        with atomically(target) as partial:
            shutil.copyfile(source, partial)
            if source.suffix == ".sh":
                partial.chmod(0o755)
    say(f"Copied {len(copies)} files. {directory / 'README.md'} says what each is for.")
    return 0
