"""The job from start to finish: read, plan, learn, centre, write."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from relion_racer import __version__
from relion_racer.arrays import HostArray
from relion_racer.engine.centrer import Centrer
from relion_racer.engine.recipe import Recipe, make_recipe
from relion_racer.engine.records import Flag, raise_flag, unmoved
from relion_racer.engine.settings import Settings
from relion_racer.engine.state import SavedState
from relion_racer.engine.trial import trial_shifts
from relion_racer.errors import RacerError, UnreadableImageError
from relion_racer.execution.devices import Request
from relion_racer.execution.launch import Launch
from relion_racer.execution.ranks import start_ranks
from relion_racer.execution.team import Team
from relion_racer.job.inputs.choice import choose_source
from relion_racer.job.inputs.plan import Plan
from relion_racer.job.log import Progress, Stopwatch, counted, say
from relion_racer.job.options import Options
from relion_racer.job.outputs import advice
from relion_racer.job.outputs.filters import can_find_duplicates, flag_duplicates
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.job.outputs.reporting import try_report
from relion_racer.job.outputs.tables import write_tables
from relion_racer.relion.coordinates import PickFiles
from relion_racer.relion.micrographs import read_micrographs
from relion_racer.relion.nodes import write_nodes
from relion_racer.relion.particles import ParticlesFile
from relion_racer.relion.picks import Input, Picks
from relion_racer.relion.pipeline import REPORT, STATE, JobDirectory
from relion_racer.report.artist import Artist

CHECKPOINT_S = 30.0


def run(options: Options, directory: JobDirectory, launch: Launch, artist: Artist, check: Callable[[], None]) -> None:
    """Write every output but the marker. `check` raises when the job must stop."""
    say(f"relion-racer {__version__}: diameter {options.diameter_angst:g} Å, method {options.method}.")
    settings = Settings(options.diameter_angst, options.method, options.max_shift_angst, options.contrast)
    state, clock = SavedState(directory.path / STATE, settings, say), Stopwatch()
    with clock.phase("input"):
        source = _read_input(options, directory)
        picks = source.picks
        plan = _plan(picks, options, settings, state)
    with clock.phase("devices"):
        choice, ranks = start_ranks(launch.world, Request(options.threads, options.gpus, options.cpu), trial_shifts)
        say(f"Device: {choice.description}.")
        for number, rank in enumerate(ranks, 1):
            say(f"  Rank {number}: {rank.description}.")
    with Team(choice.devices, ranks, check) as team:
        with clock.phase("learning"):
            recipe = _learn(plan, settings, state, team)
        with clock.phase("centring"):
            records = _centre(plan, Centrer(settings, recipe), state, team, skip_bad=options.skip_bad)
        with clock.phase("output"):
            flag_duplicates(picks, records, options.duplicate_distance_angst)
            outcome = Outcome(options, settings, picks, plan, recipe, records)
            outputs = source.outputs(directory.path)
            directory.expect(outputs)
            write_tables(source, outcome)
        with clock.phase("report"):
            warnings = advice.warnings(outcome)
            failure = try_report(artist, outcome, warnings, choice.description, state, team)
    write_nodes(directory.path, outputs if failure else [*outputs, directory.path / REPORT])
    for line in (advice.verdict(outcome), *advice.notes(outcome), *(f"WARNING: {w}" for w in [*warnings, *failure])):
        say(line)
    for line in (f"Time: {clock}.", "", *advice.next_job(outcome)):
        say(line)


def _read_input(options: Options, directory: JobDirectory) -> Input:
    micrographs = read_micrographs(options.in_mics) if options.in_mics else None
    source: Input
    if options.in_coords and micrographs is not None:
        source = PickFiles(options.in_coords, micrographs, options.angpix)
    else:
        source = ParticlesFile(str(options.in_parts), micrographs, options.angpix)
    picks = source.picks
    directory.refuse_to_hold(source.files())
    directory.refuse_to_overwrite(name for names in (picks.micrographs, picks.stacks) if names for name in names.values)
    directory.clear_outputs()
    where = f" on {counted(len(np.unique(picks.micrographs.places)), 'micrograph')}" if picks.micrographs else ""
    say(f"Read {counted(len(picks), 'particle')}{where} from {options.in_parts or options.in_coords}.")
    return source


def _plan(picks: Picks, options: Options, settings: Settings, state: SavedState) -> Plan:
    plan, reason = choose_source(picks, options, settings, state)
    if plan.kind == "micrographs" and picks.micrograph_angpix is None:
        picks.micrograph_angpix = plan.angpix
    if plan.kind == "stack" and picks.stack_angpix is None:
        picks.stack_angpix = plan.angpix
    if options.remove_duplicates and len(picks) and not can_find_duplicates(picks):
        raise RacerError(
            "--remove_duplicates needs coordinates and the micrographs' pixel size. Give --in_mics, or set --angpix"
        )
    if plan.images:
        sizes = ", ".join(f"{angpix:g}" for angpix in sorted({image.file_angpix for image in plan.images})[:8])
        say(f"Images: the {plan.kind}; {reason}.")
        say(f"Pixel size: {sizes} Å, from {plan.angpix_source}.")
        treatment = {"raw": "corrected here", "flipped": "already phase-flipped", "premultiplied": "premultiplied"}
        no_ctf = "no defocus values, so no phase flipping"
        say(f"CTF: {no_ctf if picks.ctf is None else treatment[plan.images[0].treatment]}.")
    return plan


def _learn(plan: Plan, settings: Settings, state: SavedState, team: Team) -> Recipe:
    recipe = state.load_recipe()
    if recipe is not None and recipe.serves(plan.images, settings):
        say(f"Continuing with the saved model, which rests on {counted(recipe.seen.picks, 'particle')}.")
    else:
        if plan.images:
            say("Learning from a sample of the particles.")
        recipe = make_recipe(plan.images, settings, team)
        state.save_recipe(recipe)
    if (method := recipe.method(settings)) != "none":
        how = (
            "as asked" if settings.contrast != "auto" else "found from the data" if recipe.seen.contrast else "assumed"
        )
        say(f"Contrast: protein is {'white' if recipe.contrast > 0 else 'dark'}, {how}.")
        learned = f", learned from {counted(recipe.seen.picks, 'particle')}" if recipe.model else ""
        if recipe.model and method == "classes":
            learned = f" ({len(recipe.model.averages)}){learned}"
        why = "; it predicted left-out particles best" if settings.method == "auto" else ""
        say(f"Method: {method}{learned}{why}.")
    return recipe


def _centre(plan: Plan, centrer: Centrer, state: SavedState, team: Team, *, skip_bad: bool) -> HostArray:
    """The record of every pick, from the saved state where possible."""
    saved = state.load_records(centrer.recipe)
    done = {image.digest: saved[image.digest] for image in plan.images if image.digest in saved}
    new = [index for index, image in enumerate(plan.images) if image.digest not in done]
    if plan.images:
        say(f"Centring {counted(len(new), 'image file')}" + (f"; {len(done):,} are already done." if done else "."))
    progress, saved_s = Progress(sum(len(plan.images[index]) for index in new)), time.monotonic()
    for place, found in team.each(centrer, [plan.images[index] for index in new]):
        image = plan.images[new[place]]
        if not isinstance(found, str):
            done[image.digest] = found
        elif skip_bad:
            plan.unreadable.append((found, plan.rows[new[place]]))
        else:
            raise UnreadableImageError(found)
        progress.advance(len(image))
        if time.monotonic() - saved_s > CHECKPOINT_S:
            state.save_records(centrer.recipe, done)
            saved_s = time.monotonic()
    state.save_records(centrer.recipe, done)

    records = unmoved(len(plan.angpix), centrer.settings.unknown_angst)
    for image, rows in zip(plan.images, plan.rows, strict=True):
        if image.digest in done:
            records[rows] = done[image.digest]
    for rows in plan.outside:
        raise_flag(records, rows, Flag.OUTSIDE)
    for _, rows in plan.unreadable:
        raise_flag(records, rows, Flag.UNREADABLE)
    return records
