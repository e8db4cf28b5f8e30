"""The job from start to finish: read, plan, learn, centre, write."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from relion_racer.engine import WORKERS_MODULE
from relion_racer.engine.fit import Fit
from relion_racer.engine.given_map import GivenMap
from relion_racer.engine.saved.state import SavedState
from relion_racer.engine.settings import Settings
from relion_racer.engine.training import train
from relion_racer.errors import RacerError
from relion_racer.execution.devices import Request
from relion_racer.execution.launch import Launch
from relion_racer.execution.node import Node
from relion_racer.execution.processes import Processes
from relion_racer.execution.ranks import start_ranks
from relion_racer.execution.stopping import Watch
from relion_racer.execution.team import Team
from relion_racer.images.map_files import read_map
from relion_racer.images.picked import PickedImage
from relion_racer.job import narration
from relion_racer.job.centring import Centring
from relion_racer.job.extraction import Extraction, check_extraction, unused_stacks
from relion_racer.job.guesses import refuse_idle_guesses
from relion_racer.job.inputs.choice import choose_source
from relion_racer.job.inputs.comparisons import Comparer
from relion_racer.job.inputs.reading import read_input
from relion_racer.job.log import Stopwatch, say
from relion_racer.job.options import Inputs, Options
from relion_racer.job.outputs import summary
from relion_racer.job.outputs.filters import check_filters, with_flags
from relion_racer.job.outputs.maps import write_maps
from relion_racer.job.outputs.next_jobs import prepare_next_jobs
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.job.outputs.reporting import start_report
from relion_racer.job.outputs.tables import write_tables, write_verdict
from relion_racer.job.outputs.warnings import warnings_about
from relion_racer.relion.directory import JobDirectory
from relion_racer.relion.file_names import CLASSES_TABLE, MICROGRAPHS, PARTICLES, REPORT, STATE
from relion_racer.relion.nodes import write_nodes
from relion_racer.relion.publishing import staged
from relion_racer.report.renderer import Renderer
from relion_racer.simulation.trial import trial_shifts
from relion_racer.wording import counted


def run(
    options: Options,
    directory: JobDirectory,
    launch: Launch,
    workers: Processes | None,
    renderer: Renderer,
    watch: Watch,
) -> None:
    """Write every output but the marker. The `watch` may stop the job until the outputs are complete."""
    inputs, settings, filters, boxes, devices = options
    say(narration.opening(settings))
    clock, ranks = Stopwatch(), start_ranks(launch.world, devices.cores, WORKERS_MODULE)

    with Team(Node(devices.cores, workers), ranks, watch.check) as team:
        with clock.phase("input"):
            given = GivenMap.of(read_map(inputs.in_3dref, inputs.ref_angpix)) if inputs.in_3dref else None
            settings = replace(settings, map_digest=given.source.digest) if given else settings
            state = SavedState(directory.path / STATE, settings, say)
            source = read_input(inputs, directory)
            say(narration.about_the_input(picks := source.picks, inputs.path))
            if not len(picks) and state.holds_results():
                cause = f"{inputs.path} leads to no picks, though an earlier pass of this job centred some"
                raise RacerError(cause, "Restore the input, or start a new job")
            plan = choose_source(picks, inputs, settings, Comparer(state, team))
            check_filters(picks, filters)
            if boxes.extract:
                check_extraction(picks, plan)
            say(*narration.about_the_plan(plan))

        with clock.phase("learning"):
            fit = _saved_fit(plan.images, state, inputs)
            done = {} if fit is None else state.load_records(fit)
            left, kernels = sum(len(x) for x in plan.images if x.digest not in done), directory.path / STATE / "kernels"
            team.start_gpus(Request(trial_shifts, devices.gpus, devices.cpu, left, str(kernels.absolute())))
            team.on_a_lull = renderer.preload
            if devices.cores > 1 and (fit or given or settings.method == "scm"):  # no sizes are learned side by side
                renderer.preload()
            fit = fit or _learned_fit(plan.images, settings, state, team, given)
            say(*narration.about_the_fit(fit))

        with clock.phase("devices"):
            device, *others = team.descriptions()
            say(f"Device: {device}.", *(f"  Rank {n}: {text}." for n, text in enumerate(others, 1)))

        with clock.phase("centring"):
            extraction = Extraction.of(picks, plan, fit, boxes, directory.path, team) if boxes.extract else None
            records, unreadable = Centring(plan, fit, state, extraction, filters.skip_bad).run(done, team)
            refuse_idle_guesses(picks, plan, fit, records)

        with staged(directory.path) as staging:  # later jobs name the last pass's outputs, which stay until then
            with clock.phase("output"):
                records, extracted = (
                    with_flags(records, picks, plan, fit, filters),
                    extraction.result(records) if extraction else None,
                )
                unused = unused_stacks(directory.path, extracted)
                outcome = Outcome(source, plan, fit, filters, records, unreadable, given, extracted, unused)
                warnings, advice = warnings_about(outcome) + team.warnings, prepare_next_jobs(outcome, staging)
                facts = {"Input": inputs.path, "Device": device}
                finish_report = start_report(staging, renderer, outcome, warnings, advice, facts, state, team)
                write_tables(staging, outcome)
                nodes = [*map(str, source.outputs()), MICROGRAPHS, *write_maps(staging, outcome), CLASSES_TABLE, REPORT]
            with clock.phase("report"):
                warnings += finish_report()
            verdict = [summary.headline(outcome), *(f"WARNING: {text}" for text in warnings)]
            details = [*(finding.text for finding in summary.findings(outcome)), *summary.notes(outcome)]
            write_verdict(staging, [*verdict, *details, *advice.later_lines(), *advice.next_lines()])
            write_nodes(staging, nodes, [PARTICLES, *advice.tables])
            watch.let_finish()
    say("", *details, f"Time: {clock}.", *advice.later_lines(), "", *verdict, *advice.next_lines())


def _saved_fit(images: Sequence[PickedImage], state: SavedState, inputs: Inputs) -> Fit | None:
    fit = state.load_fit(images, (inputs.in_3dref, inputs.ref_angpix) if inputs.in_3dref else None) if images else None
    if fit is not None:
        say(f"Continuing with the saved model, which rests on {counted(fit.picks, 'particle')}.")
    return fit


def _learned_fit(
    images: Sequence[PickedImage], settings: Settings, state: SavedState, team: Team, given: GivenMap | None
) -> Fit:
    if not images:  # a saved model is kept for a pass that has some
        return train(images, settings, team)
    say("Learning from a sample of the particles.")
    return state.save_fit(train(images, settings, team, given), images)
