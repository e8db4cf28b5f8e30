"""The job from start to finish: read, plan, learn, centre, write."""

from __future__ import annotations

from collections.abc import Sequence

from relion_racer.engine.fit import Fit
from relion_racer.engine.saved.state import SavedState
from relion_racer.engine.settings import Settings
from relion_racer.engine.training import train
from relion_racer.engine.trial import trial_shifts
from relion_racer.execution.devices import Request, keep_kernels_in
from relion_racer.execution.launch import Launch
from relion_racer.execution.ranks import start_ranks
from relion_racer.execution.stopping import Watch
from relion_racer.execution.team import Team
from relion_racer.files import together
from relion_racer.images.picked import PickedImage
from relion_racer.job import narration
from relion_racer.job.centring import centre_all
from relion_racer.job.inputs.choice import choose_source
from relion_racer.job.inputs.reading import read_input
from relion_racer.job.log import Stopwatch, say
from relion_racer.job.options import Options
from relion_racer.job.outputs import summary
from relion_racer.job.outputs.filters import check_filters, duplicate_distance_angst, flag_duplicates, flag_junk
from relion_racer.job.outputs.maps import write_maps
from relion_racer.job.outputs.next_job import prepare_next_job
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.job.outputs.reporting import start_report
from relion_racer.job.outputs.tables import write_tables, write_verdict
from relion_racer.job.outputs.warnings import warnings_about
from relion_racer.relion.nodes import write_nodes
from relion_racer.relion.pipeline import CLASSES_TABLE, COORDINATES, REPORT, STATE, JobDirectory
from relion_racer.report.renderer import Renderer
from relion_racer.wording import counted


def run(options: Options, directory: JobDirectory, launch: Launch, renderer: Renderer, watch: Watch) -> None:
    """Write every output but the marker. The `watch` may stop the job until the outputs are complete."""
    inputs, settings, filters = options.inputs, options.settings, options.filters
    state, clock = SavedState(directory.path / STATE, settings, say), Stopwatch()
    say(narration.opening(settings))

    with clock.phase("input"):
        source = read_input(inputs, directory)
        picks = source.picks
        say(narration.about_the_input(picks, inputs.path))
        plan = choose_source(picks, inputs, settings, state)
        check_filters(picks, filters)
        say(*narration.about_the_plan(plan))

    with clock.phase("devices"):
        keep_kernels_in(directory.path / STATE / "kernels")
        choice, ranks = start_ranks(launch.world, Request(*options.devices, len(picks)), trial_shifts)
        say(f"Device: {choice.description}.", *(f"  Rank {n}: {rank.description}." for n, rank in enumerate(ranks, 1)))

    with Team(choice, ranks, watch.check) as team:
        with clock.phase("learning"):
            fit = _fit(plan.images, settings, state, team)
            say(*narration.about_the_fit(fit))

        with clock.phase("centring"):
            records = centre_all(plan, fit, state, team, skip_bad=filters.skip_bad)

        directory.expect(outputs := source.outputs(directory.path))
        with together() as written:  # later jobs name the last pass's outputs, so those stay until all are new
            with clock.phase("output"):
                flag_junk(fit, records)
                flag_duplicates(picks, plan, records, duplicate_distance_angst(filters, fit))
                outcome = Outcome(picks, plan, fit, filters, records, directory.path / COORDINATES in outputs)
                warnings = warnings_about(outcome) + team.warnings
                facts = {"Input": inputs.path, "Device": choice.description}
                finish_report = start_report(directory.path, renderer, outcome, warnings, facts, state, team)
                write_tables(directory.path, source, outcome)
                outputs += write_maps(directory.path, outcome)
                advice = prepare_next_job(outcome, source, directory.path)
            with clock.phase("report"):
                warnings += finish_report()
            verdict = [summary.headline(outcome), *(f"WARNING: {text}" for text in warnings), *summary.notes(outcome)]
            write_verdict(directory.path, [*verdict, "", *advice])
            shown = [path for name in (CLASSES_TABLE, REPORT) if (path := directory.path / name) in written]
            write_nodes(directory.path, [*outputs, *shown])
            watch.disarm()
    directory.tidy(written)
    say("", *verdict, f"Time: {clock}.", "", *advice)


def _fit(images: Sequence[PickedImage], settings: Settings, state: SavedState, team: Team) -> Fit:
    if (fit := state.load_fit(images)) is not None:
        say(f"Continuing with the saved model, which rests on {counted(fit.picks, 'particle')}.")
        return fit
    if images:
        say("Learning from a sample of the particles.")
    return state.save_fit(train(images, settings, team))
