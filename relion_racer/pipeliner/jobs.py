"""The two job types. Each runs the same command as RELION's External job does."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

from pipeliner import data_structure as nodes
from pipeliner.job_options import JobOptionValidationResult
from pipeliner.pipeliner_job import ExternalProgram, PipelinerCommand, PipelinerJob, Ref

from relion_racer import __version__
from relion_racer.errors import RacerError
from relion_racer.job.options import parse_options
from relion_racer.pipeliner.options import PARAMETERS, as_arguments, input_field, parameter_field
from relion_racer.pipeliner.results import results_page
from relion_racer.relion import file_names as files
from relion_racer.relion.nodes import MAP_TYPE, PARTICLES_TYPE, registered

_PICKS = {
    files.COORDINATES_LIST: nodes.NODE_MICROGRAPHCOORDSGROUP,
    files.MICROGRAPHS: nodes.NODE_MICROGRAPHGROUPMETADATA,
}
_ALWAYS = {
    files.REPORT: nodes.NODE_LOGFILE,
    files.SUMMARY: nodes.NODE_PROCESSDATA,
    files.SCORES: nodes.NODE_PROCESSDATA,
}


class _Centre(PipelinerJob):
    OUT_DIR = "Centre"
    CATEGORY_LABEL = "Centre Particles"
    SUBJECT: ClassVar[str]
    INPUT: ClassVar[tuple[str, str]]
    """Its flag, and its node type."""
    OUTPUTS: ClassVar[dict[str, str]]

    def __init__(self) -> None:
        super().__init__()
        self.can_continue = self.always_continue_in_schedule = True
        self._describe()
        flag, node_type = self.INPUT
        self.joboptions[flag] = input_field(flag, node_type, is_required=True)
        needed = flag == "in_coords"
        self.joboptions["in_mics"] = input_field("in_mics", nodes.NODE_MICROGRAPHGROUPMETADATA, is_required=needed)
        self.joboptions["in_3dref"] = input_field("in_3dref", nodes.NODE_DENSITYMAP, is_required=False)
        self.joboptions.update({option.flag: parameter_field(option) for option in PARAMETERS})
        self._flags = [flag, "in_mics", "in_3dref", *(option.flag for option in PARAMETERS)]
        self.get_runtab_options(mpi=True, threads=True, addtl_args=True)

    def _describe(self) -> None:
        info, beside_python = self.jobinfo, Path(sys.executable).with_name("relion-racer")
        self._program = str(beside_python) if beside_python.exists() else "relion-racer"  # it need not be on the PATH
        info.display_name, info.version, info.job_author = f"Centre {self.SUBJECT}", __version__, "relion-racer"
        info.short_desc = f"Move {self.SUBJECT} onto their centres of mass, before 2D classification"
        info.long_desc = (
            "Pickers miss a particle's centre. This job learns what the particles look like from the data, measures "
            "their diameter, and moves each onto its centre of mass. It needs no reference and no parameter. "
            "With Extract set to yes it also cuts the centred boxes, which 2D classification then takes."
        )
        info.programs = [ExternalProgram(self._program, "relion-racer", [self._program, "--version"])]
        title = "Centering noisy images with application to cryo-EM"
        authors = ["Heimowitz A", "Sharon N", "Singer A"]
        info.references = [Ref(authors, title, "arXiv:2009.04810", "2020", doi="10.48550/arXiv.2009.04810")]

    def _arguments(self) -> list[str]:
        words = [word for flag in self._flags for word in as_arguments(flag, self.joboptions[flag])]
        return ["--o", self.output_dir, *words, "--j", str(self.get_nr_threads()), *self.parse_additional_args()]

    def additional_joboption_validation(self) -> list[Any]:
        """By the command's own parser, so that both refuse the same."""
        try:
            if not self.joboptions[self.INPUT[0]].is_blank:
                parse_options(self._arguments())
        except (RacerError, ValueError) as error:
            named = [self.joboptions[flag] for flag in self._flags if f"--{flag} " in f"{error} "]
            return [JobOptionValidationResult("error", named or [self.joboptions["other_args"]], str(error))]
        return []

    def get_commands(self) -> list[Any]:
        """One command, under MPI if there are several ranks."""
        launcher = self.get_mpi_command() if self.get_nr_mpi() > 1 else []
        return [PipelinerCommand([*launcher, self._program, *self._arguments()])]

    def create_output_nodes(self) -> None:
        """Those that every run with these options writes."""
        for name, node_type in (self.OUTPUTS | _ALWAYS).items():
            self.add_output_node(name, node_type, ["relion", "racer"])
        with suppress(RacerError, ValueError):  # the validation names it
            if parse_options(self._arguments()).boxes.extract:
                self.add_output_node(files.EXTRACTED, nodes.NODE_PARTICLEGROUPMETADATA, ["relion", "racer"])

    def create_post_run_output_nodes(self) -> None:
        """Those that depend on the data: the classes, usable maps, what was set aside, and the next job's input."""
        rejected_type = self.OUTPUTS.get(files.PARTICLES, nodes.NODE_PROCESSDATA)
        optional = {files.CLASSES: nodes.NODE_IMAGE2DSTACK, files.REJECTED: rejected_type, **_PICKS}
        optional |= dict.fromkeys(registered(Path(self.output_dir), PARTICLES_TYPE), nodes.NODE_PARTICLEGROUPMETADATA)
        optional[files.YIELDS] = nodes.NODE_PROCESSDATA
        optional |= dict.fromkeys(registered(Path(self.output_dir), MAP_TYPE), nodes.NODE_DENSITYMAP)
        known = {Path(node.name).name for node in self.output_nodes}
        for name, node_type in optional.items():
            if name not in known and Path(self.output_dir, name).exists():
                self.add_output_node(name, node_type, ["relion", "racer", *["rejected"] * (name == files.REJECTED)])

    def create_results_display(self) -> list[Any]:
        """The verdict first."""
        return results_page(Path(self.output_dir))


class CentreParticles(_Centre):
    """Extracted particles in, and the same with new origins out."""

    PROCESS_NAME = "racer.centre.particles"
    SUBJECT = "particles"
    INPUT = "in_parts", nodes.NODE_PARTICLEGROUPMETADATA
    OUTPUTS: ClassVar = {files.PARTICLES: nodes.NODE_PARTICLEGROUPMETADATA}


class CentrePicks(_Centre):
    """Picks and their micrographs in, and picks for Extract out."""

    PROCESS_NAME = "racer.centre.picks"
    SUBJECT = "picks"
    INPUT = "in_coords", nodes.NODE_MICROGRAPHCOORDSGROUP
    OUTPUTS = _PICKS
