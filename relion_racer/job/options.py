"""The command line, spelled as RELION spells its own. Imports only the standard library."""

from __future__ import annotations

import argparse
import difflib
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, NoReturn, get_args

from relion_racer.engine.settings import Contrast, Method, Settings
from relion_racer.errors import RacerError

Source = Literal["auto", "micrographs", "stack"]
Kind = Literal["path", "number", "switch", "choice", "text"]
Group = Literal["Job", "Inputs", "Main", "Extraction", "Filters", "Advanced", "Compute"]

_WORDS = {"yes": True, "true": True, "no": False, "false": False}
_MAX_THREADS = 1024
_BOX_SIDES_PX = range(8, 4097, 2)


class Inputs(NamedTuple):
    """The files, and how to read them."""

    in_parts: str | None = None
    in_coords: str | None = None
    in_mics: str | None = None
    in_3dref: str | None = None
    ref_angpix: float | None = None
    source: Source = "auto"
    angpix: float | None = None
    coord_scale: float | None = None
    ctf_phase_flipped: bool = False
    skip_bad: bool = False
    move_refined: bool = False

    @property
    def path(self) -> str:
        """Of the particles or the picks."""
        return self.in_parts or self.in_coords or ""


class Filters(NamedTuple):
    """What may be set aside. True stands for a distance that follows from the diameter."""

    remove_duplicates: float | bool | None = None
    """None is the default: yes, wherever the places are known."""
    remove_edge: float | bool = False
    max_uncertainty_angst: float | None = None
    skip_bad: bool = False
    remove_junk: bool = False
    remove_poor: bool = False


class Boxes(NamedTuple):
    """Whether to cut new ones, and how. True stands for the advised size."""

    extract: int | bool = False
    rescale: int | bool = True
    float16: bool = False


class Devices(NamedTuple):
    """Where to compute."""

    cores: int = 1
    gpus: tuple[tuple[int, ...], ...] | None = None
    cpu: bool = False


class Options(NamedTuple):
    """The command line, checked, in the parts that the job's steps need."""

    inputs: Inputs
    settings: Settings
    filters: Filters
    boxes: Boxes
    devices: Devices


class Option(NamedTuple):
    """One option, for the command line and for other front ends."""

    group: Group
    kind: Kind
    flag: str
    field: str
    parse: Callable[[str], Any]
    placeholder: str
    label: str
    help: str
    bare: object = None
    """Its value when it has none. The GUI passes a label with an empty value as a bare flag."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise RacerError(message.removeprefix("argument ").replace(":", "", 1))  # it ends with the remedy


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


def _diameter(text: str) -> float | None:
    return None if text.lower() == "auto" else _length(text)  # a pipeline's variable cannot be empty


def _side(text: str) -> int | bool:
    """A pipeline's variable is a decimal number, and 0 while it is not set."""
    if text.lower() in (*_WORDS, "", "auto"):
        return text.lower() == "auto" or _switch(text)
    if not (match := re.fullmatch(r"([0-9]{1,4})(\.0*)?", text)) or int(match[1]) not in (0, *_BOX_SIDES_PX):
        raise argparse.ArgumentTypeError(f"is '{text}'. Give an even number of pixels from 8 to 4096, or yes or no")
    return int(match[1]) or True


def _factor(text: str) -> float:
    try:
        return _length(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"is '{text}'. Give the picker's binning, such as 4") from None


def _gpus(text: str) -> tuple[tuple[int, ...], ...] | Literal[False]:
    if text.lower() in (*_WORDS, ""):
        return () if _switch(text) else False
    if not re.fullmatch(r"\d{1,4}([,: ]+\d{1,4})*", text):
        raise argparse.ArgumentTypeError(f"is '{text}'. Give ids such as 0 or 0,1, or nothing for all GPUs")
    return tuple(tuple(map(int, re.findall(r"\d+", group))) for group in re.split(":[, :]*", text))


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


def _path(group: Group, flag: str, label: str, text: str) -> Option:
    return Option(group, "path", flag, flag, str, "DIR" if group == "Job" else "FILE", label, text)


def _choice(flag: str, choices: Any, label: str, text: str) -> Option:
    return Option("Advanced", "choice", flag, flag, _one_of(choices), "|".join(get_args(choices)), label, text)


def _yes_or_no(group: Group, flag: str, label: str, text: str) -> Option:
    return Option(group, "switch", flag, flag, _switch, "yes|no", label, text, True)


def _distance(group: Group, flag: str, label: str, text: str) -> Option:
    return Option(group, "number", flag, flag if "angpix" in flag else f"{flag}_angst", _length, "Å", label, text)


def _filter(flag: str, label: str, text: str) -> Option:
    return Option("Filters", "text", flag, flag, _switch_or_length, "yes|no|Å", label, text, True)


def _box(flag: str, label: str, text: str) -> Option:
    return Option("Extraction", "text", flag, flag, _side, "yes|no|PIXELS", label, text, True)


OPTIONS = (
    _path("Job", "o", "Output", "the job's directory"),
    _path("Inputs", "in_parts", "Input particles", "particles to centre"),
    _path("Inputs", "in_coords", "Input picks", "a list of pick files, a suffix file or one table"),
    _path("Inputs", "in_mics", "Input micrographs", "the micrographs, with their pixel size and CTF"),
    _path("Inputs", "in_3dref", "Input 3D reference", "a map of the specimen, on whose centre of mass the picks end"),
    _distance("Main", "ref_angpix", "Voxel size of the reference", "overriding its header"),
    _distance("Main", "diameter", "Particle diameter", "a hint; by default it is measured")._replace(parse=_diameter),
    _yes_or_no("Main", "keep_diameter", "Keep that diameter", "use the given diameter as it is"),
    _choice("method", Method, "Method", "auto learns class averages or a profile; scm is the paper's estimator"),
    _distance("Advanced", "max_shift", "Longest shift", "the longest move; by default as long as the picks need"),
    _yes_or_no("Advanced", "move_refined", "Move refined particles", "centre the rows that have 3D angles too"),
    _choice("source", Source, "Images to use", "auto takes the micrographs if they match the stack"),
    _yes_or_no("Advanced", "ctf_phase_flipped", "Phase-flipped", "the images are already phase-flipped"),
    _choice("contrast", Contrast, "Contrast", "whether protein is dark or white; auto finds it from the data"),
    _distance("Advanced", "angpix", "Pixel size", "the micrographs' pixel size, overriding the files"),
    Option("Advanced", "number", "coord_scale", "coord_scale", _factor, "N", "Picks' scale", "the picker's binning"),
    _box("extract", "Extract", "also cut the centred particles from the micrographs; yes takes the advised box"),
    _box("rescale", "Rescale to", "the boxes' side after Fourier cropping; by default 128 for boxes of over 192"),
    _yes_or_no("Extraction", "float16", "Write float16", "write the boxes in half the room, for RELION 4.0 or later"),
    _filter("remove_duplicates", "Remove duplicates", "set aside picks that end this close; by default 0.25 diameters"),
    _filter("remove_edge", "Remove edge picks", "set aside picks that end this near the edge; yes is a radius"),
    _yes_or_no("Filters", "remove_junk", "Remove junk", "set aside picks that do not show the particle"),
    _yes_or_no("Filters", "remove_poor", "Remove poor picks", "set aside picks that do not fit well"),
    _distance("Filters", "max_uncertainty", "Largest uncertainty", "set aside particles less certain than this"),
    _yes_or_no("Filters", "skip_bad", "Skip bad images", "carry on past unreadable images and missing pick files"),
    Option("Job", "number", "j", "cores", _threads, "N", "Threads", "CPU cores to use; default 1"),
    Option("Compute", "text", "gpu", "gpus", _gpus, "IDS", "GPUs", "insist on these, or on all; colons part ranks", ()),
    _yes_or_no("Compute", "cpu", "CPU only", "do not look for a GPU"),
    _path("Job", "pipeline_control", "", "accepted from RELION; markers always go to --o"),
)


def build_parser() -> argparse.ArgumentParser:
    """The parser of the job's options."""
    parser = _Parser(
        prog="relion-racer",
        usage="relion-racer --o DIR (--in_parts FILE | --in_coords FILE --in_mics FILE) [options]",
        description="Move picked particles onto their centres of mass, as a RELION External job.",
        epilog="Helpers: relion-racer demo DIR, relion-racer check and relion-racer templates DIR.",
        allow_abbrev=False,
        add_help=False,
    )
    for _, _, flag, field, parse, placeholder, _, text, bare in OPTIONS:
        parser.add_argument(f"--{flag}", dest=field, type=parse, nargs="?", const=bare, metavar=placeholder, help=text)
    return parser


def named_directory(arguments: Sequence[str]) -> Path:
    """The value of `--o`, found even if the other options are wrong."""
    parser = _Parser(allow_abbrev=False, add_help=False)
    parser.add_argument("--o", nargs="?")
    if not (name := parser.parse_known_args(arguments)[0].o):
        raise RacerError("--o is missing", "Give the job's directory, or see relion-racer --help")
    return Path(name)


def parse_options(arguments: Sequence[str]) -> Options:
    """Parse and check. The last of a repeated option wins, since RELION appends the user's own."""
    parsed, unknown = build_parser().parse_known_args(arguments)
    if unknown:
        raise _unknown(unknown[0])
    values = {field: value for field, value in vars(parsed).items() if value not in (None, "")}
    if values.get("gpus") is False:
        values |= {"gpus": None, "cpu": True}
    groups: tuple[Any, ...] = (Inputs, Settings, Filters, Boxes, Devices)
    options = Options(*(group(**{x: values[x] for x in group.__annotations__ if x in values}) for group in groups))
    for wrong, cause, remedy in _conflicts(options):
        if wrong:
            raise RacerError(cause, remedy)
    return options


def _unknown(word: str) -> RacerError:
    if not word.startswith("-"):
        remedy = "Put quotes around a value with spaces, and type lengths without a unit"
        return RacerError(f"'{word}' belongs to no option", remedy)
    name = word.partition("=")[0].lstrip("-")
    if name in ("in_movies", "in_mask"):
        return RacerError(f"{word} is not used by this job", "Leave that input field empty")
    nearest = difflib.get_close_matches(name.lower(), [option.flag for option in OPTIONS], 1, 0)[0]
    return RacerError(f"{word} is not an option", f"The nearest is --{nearest}; in the GUI, type labels without dashes")


def _conflicts(options: Options) -> list[tuple[object, str, str]]:
    o, settings, filters, boxes, devices = options
    return [
        (not o.in_parts and not o.in_coords, "there is no input", "Give --in_parts, or --in_coords with --in_mics"),
        (o.in_parts and o.in_coords, "--in_parts and --in_coords are both given", "Leave one of them empty"),
        (o.in_coords and not o.in_mics, "--in_coords needs the micrographs that were picked", "Give them as --in_mics"),
        (o.in_coords and o.source == "stack", "--source stack needs particles", "Give --in_parts, or drop --source"),
        (settings.keep_diameter and not settings.diameter_angst, "--keep_diameter needs --diameter", "Give it in Å"),
        (o.ref_angpix and not o.in_3dref, "--ref_angpix needs a map", "Give it as --in_3dref"),
        (
            o.in_3dref and settings.method in ("scm", "profile"),
            f"--in_3dref is not used by --method {settings.method}",
            "Leave one of them out",
        ),
        (devices.cpu and devices.gpus is not None, "--cpu and --gpu are both given", "Keep one of them"),
        (
            settings.method == "scm" and filters.max_uncertainty_angst,
            "--max_uncertainty needs uncertainties, which --method scm does not give",
            "Use another method",
        ),
        (
            settings.method == "scm" and (filters.remove_junk or filters.remove_poor),
            f"--remove_{'junk' if filters.remove_junk else 'poor'} needs a model, which --method scm does not learn",
            "Use another method",
        ),
        (
            not boxes.extract and (boxes.float16 or not isinstance(boxes.rescale, bool)),
            f"--{'float16' if boxes.float16 else 'rescale'} is for new boxes, and none are cut",
            "Add --extract",
        ),
        (
            (settings.max_shift_angst or 0) > (settings.diameter_angst or math.inf),
            f"--max_shift {settings.max_shift_angst} Å is more than the diameter, and would reach others",
            "Lower it",
        ),
    ]
