"""The command line, spelled as RELION spells its own. Imports only the standard library."""

from __future__ import annotations

import argparse
import difflib
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NoReturn, get_args

from relion_racer.engine.choices import Contrast, Method
from relion_racer.errors import RacerError

Source = Literal["auto", "micrographs", "stack"]

_WORDS = {"yes": True, "true": True, "no": False, "false": False}
_MAX_THREADS = 1024
_DUPLICATE_DISTANCE = 0.25  # of the diameter


@dataclass(frozen=True)
class Options:
    """The command line, checked."""

    directory: Path
    diameter_angst: float
    in_parts: str | None = None
    in_coords: str | None = None
    in_mics: str | None = None
    method: Method = "auto"
    max_shift_angst: float | None = None
    source: Source = "auto"
    ctf_phase_flipped: bool = False
    contrast: Contrast = "auto"
    angpix: float | None = None
    threads: int = 1
    gpus: tuple[int, ...] | None = None
    cpu: bool = False
    remove_duplicates: float | bool = False
    max_uncertainty_angst: float | None = None
    skip_bad: bool = False

    @property
    def duplicate_distance_angst(self) -> float:
        """Picks that end closer than this are duplicates, whether or not they are removed."""
        given = self.remove_duplicates
        return _DUPLICATE_DISTANCE * self.diameter_angst if isinstance(given, bool) else given

    @property
    def filters(self) -> bool:
        """Whether the user has allowed any particle to be set aside."""
        return bool(self.remove_duplicates or self.max_uncertainty_angst or self.skip_bad)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise RacerError(message.removeprefix("argument ").replace(":", "", 1))


def _length(text: str) -> float:
    try:
        value = float(text) if "_" not in text else math.nan
    except ValueError:
        value = math.nan
    if not 1e-3 <= value < 1e6:
        raise argparse.ArgumentTypeError(f"is '{text}'. Give a positive number in Å, such as 180 or 1.06")
    return value


def _switch(text: str) -> bool:
    value = (_WORDS | {"1": True, "": True, "0": False}).get(text.lower())
    if value is None:
        raise argparse.ArgumentTypeError(f"is '{text}'. Give yes or no")
    return value


def _switch_or_length(text: str) -> float | bool:
    return _switch(text) if text.lower() in (*_WORDS, "") else _length(text)


def _gpus(text: str) -> tuple[int, ...] | Literal[False]:
    if text.lower() in (*_WORDS, ""):
        return () if _switch(text) else False
    if not re.fullmatch(r"\d{1,4}([,: ]+\d{1,4})*", text):
        raise argparse.ArgumentTypeError(f"is '{text}'. Give ids such as 0 or 0,1, or nothing for all GPUs")
    return tuple(map(int, re.findall(r"\d+", text)))


def _threads(text: str) -> int:
    if not (text.isdecimal() and len(text) < 9 and 1 <= int(text) <= _MAX_THREADS):
        raise argparse.ArgumentTypeError(f"is '{text}'. Give a number of threads from 1 to {_MAX_THREADS}")
    return int(text)


def _one_of(choices: Any) -> Callable[[str], str]:
    def choose(text: str) -> str:
        if text.lower() not in get_args(choices):
            raise argparse.ArgumentTypeError(f"is '{text}'. Give one of {', '.join(get_args(choices))}")
        return text.lower()

    return choose


# Flag, field, type, value when bare, placeholder, help. The GUI passes a label with an empty value as a bare flag.
_OPTIONS: tuple[tuple[str, str, Callable[[str], Any], Any, str, str], ...] = (
    ("o", "directory", str, None, "DIR", "the job's directory"),
    ("diameter", "diameter_angst", _length, None, "Å", "the particle's longest diameter"),
    ("in_parts", "in_parts", str, None, "FILE", "particles to centre"),
    ("in_coords", "in_coords", str, None, "FILE", "picks to centre: a coords_suffix file or a list of pick files"),
    ("in_mics", "in_mics", str, None, "FILE", "the micrographs, with their pixel size and CTF"),
    ("method", "method", _one_of(Method), None, "NAME", "auto (default), classes, profile or scm"),
    ("max_shift", "max_shift_angst", _length, None, "Å", "the longest move; default 0.3 diameters, 0.5 for scm"),
    ("source", "source", _one_of(Source), None, "NAME", "the images to use: auto (default), micrographs or stack"),
    ("ctf_phase_flipped", "ctf_phase_flipped", _switch, True, "yes|no", "the images are already phase-flipped"),
    ("contrast", "contrast", _one_of(Contrast), None, "NAME", "protein is dark or white; default auto"),
    ("angpix", "angpix", _length, None, "Å", "the micrographs' pixel size, overriding the files"),
    ("j", "threads", _threads, None, "N", "CPU threads; default 1"),
    ("gpu", "gpus", _gpus, (), "IDS", "insist on these GPUs, or on all"),
    ("cpu", "cpu", _switch, True, "yes|no", "do not look for a GPU"),
    ("remove_duplicates", "remove_duplicates", _switch_or_length, True, "Å", "default 0.25 diameters"),
    ("max_uncertainty", "max_uncertainty_angst", _length, None, "Å", "set aside particles less certain than this"),
    ("skip_bad", "skip_bad", _switch, True, "yes|no", "set aside the particles of unreadable images"),
    ("pipeline_control", "pipeline_control", str, None, "DIR", "accepted from RELION; markers always go to --o"),
)


def build_parser() -> argparse.ArgumentParser:
    """The parser of the job's options."""
    parser = _Parser(
        prog="relion-racer",
        usage="relion-racer --o DIR --diameter Å (--in_parts FILE | --in_coords FILE --in_mics FILE) [options]",
        description="Move picked particles onto their centres of mass, as a RELION External job.",
        epilog="Helpers: relion-racer demo DIR, relion-racer check and relion-racer templates DIR.",
        allow_abbrev=False,
        add_help=False,
    )
    for flag, field, kind, bare, placeholder, text in _OPTIONS:
        parser.add_argument(f"--{flag}", dest=field, type=kind, nargs="?", const=bare, metavar=placeholder, help=text)
    return parser


def named_directory(arguments: Sequence[str]) -> Path:
    """The value of `--o`, found even if the other options are wrong."""
    parser = _Parser(allow_abbrev=False, add_help=False)
    parser.add_argument("--o", nargs="?")
    if not (name := parser.parse_known_args(arguments)[0].o):
        raise RacerError("--o is missing. Give the job's directory, or see relion-racer --help")
    return Path(name)


def parse_options(arguments: Sequence[str]) -> Options:
    """Parse and check. The last of a repeated option wins, since RELION appends the user's own."""
    parsed, unknown = build_parser().parse_known_args(arguments)
    if unknown:
        raise RacerError(_explain_unknown(unknown[0]))
    values = {field: value for field, value in vars(parsed).items() if value not in (None, "")}
    values = {field: value for field, value in values.items() if field not in ("directory", "pipeline_control")}
    if values.get("gpus") is False:
        values |= {"gpus": None, "cpu": True}
    if "diameter_angst" not in values:
        raise RacerError("--diameter is missing. Give the particle's longest diameter in Å, under the label diameter")
    options = Options(named_directory(arguments), **values)
    for wrong, message in _conflicts(options):
        if wrong:
            raise RacerError(message)
    return options


def _explain_unknown(word: str) -> str:
    if not word.startswith("-"):
        return f"'{word}' belongs to no option. Put quotes around a value with spaces, and type lengths without a unit"
    name = word.partition("=")[0].lstrip("-")
    if name in ("in_movies", "in_3dref", "in_mask"):
        return f"{word} is not used by this job. Leave that input field empty"
    nearest = difflib.get_close_matches(name.lower(), [option[0] for option in _OPTIONS], 1, 0)[0]
    return f"{word} is not an option. The nearest is --{nearest}; in the GUI, type labels without dashes"


def _conflicts(options: Options) -> list[tuple[object, str]]:
    o = options
    return [
        (not o.in_parts and not o.in_coords, "there is no input. Give --in_parts, or --in_coords with --in_mics"),
        (o.in_parts and o.in_coords, "--in_parts and --in_coords are both given. Leave one of them empty"),
        (o.in_coords and not o.in_mics, "--in_coords needs the micrographs that were picked. Give them as --in_mics"),
        (o.in_coords and o.source == "stack", "--source stack needs particles. Give --in_parts, or drop --source"),
        (o.cpu and o.gpus is not None, "--cpu and --gpu are both given. Keep one of them"),
        (
            o.method == "scm" and o.max_uncertainty_angst,
            "--max_uncertainty needs uncertainties, which --method scm does not give. Use another method",
        ),
        (
            (o.max_shift_angst or 0) > o.diameter_angst,
            f"--max_shift {o.max_shift_angst} Å is more than the diameter, and would reach other particles. Lower it",
        ),
    ]
