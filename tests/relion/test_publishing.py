"""The outputs are of one pass wherever a swap is cut short, and no other file is ever touched."""

import itertools
import os
import shutil
from pathlib import Path

import pytest
from support.jobs import PICKS, attempt, centre, markers
from support.projects import Project

from relion_racer.relion import publishing


class Killed(BaseException):
    pass


def outputs(directory="Job"):
    paths = [x for x in Path(directory).rglob("*") if x.is_file() and not {"racer_state", ".racer_swap"} & set(x.parts)]
    return {x.relative_to(directory): x.read_bytes() for x in paths if not x.name.startswith("RELION_JOB")}


def cut_short(patches, number, error):
    """The rename with this number fails. After a kill, so does all that a dead process could not do."""
    renames, replace, is_dead = itertools.count(), os.replace, []

    def failing(source, target):
        if is_dead or ("racer_state" not in str(target) and next(renames) == number):
            is_dead.extend([True] * (error is Killed))
            raise error
        replace(source, target)

    patches.setattr(os, "replace", failing)
    patches.setattr(shutil, "rmtree", lambda *a, rmtree=shutil.rmtree, **k: is_dead or rmtree(*a, **k))


@pytest.fixture
def two_passes():
    Project().add_blobs().add_blobs().write_picks()
    centre(**PICKS)
    shutil.copytree("Job", "First")
    centre(**PICKS, remove_edge=400)
    return outputs("First"), outputs()


@pytest.mark.parametrize("error", [Killed, OSError(122, "Disk quota exceeded")])
def test_after_a_failure_or_a_kill_at_each_rename_the_outputs_are_of_one_pass(two_passes, monkeypatch, error):
    first, second = two_passes
    for number in itertools.count():
        shutil.rmtree("Job")
        shutil.copytree("First", "Job")
        with monkeypatch.context() as patches:
            cut_short(patches, number, error)
            try:
                if not attempt(**PICKS, remove_edge=400).code:
                    break
                assert outputs() == first
            except Killed:
                assert outputs().items() <= first.items() or outputs().items() <= second.items()
        attempt(**PICKS | {"in_mics": "absent.star"}).was_refused("absent.star")
        assert outputs() == first
    assert number >= len(first) + len(second)
    assert outputs() == second


def test_an_undoing_that_is_killed_is_taken_up_again(two_passes, monkeypatch):
    for number in range(0, 2 * len(two_passes[1]), 3):
        with monkeypatch.context() as patches, pytest.raises(Killed):
            cut_short(patches, 2 * len(two_passes[1]), Killed), attempt(**PICKS)
        with monkeypatch.context() as patches, pytest.raises(Killed):
            cut_short(patches, min(number, len(two_passes[1])), Killed), publishing.undo_swap(Path("Job"))
        publishing.undo_swap(Path("Job"))
        assert outputs() == two_passes[1]


@pytest.mark.parametrize("name", ["particles.star", "run_it025_data.star"])
def test_another_jobs_directory_is_left_as_it_is(name):
    Project().add_blobs().write_picks()
    Path("Other").mkdir()
    Path("Other", name).write_text("theirs")
    Path("Other/RELION_JOB_EXIT_SUCCESS").touch()
    job = attempt(**PICKS, o="Other")
    assert (job.code, "another job's" in job.errors) == (1, True)
    assert sorted(os.listdir("Other")) == ["RELION_JOB_EXIT_SUCCESS", name]


def test_a_users_file_in_the_jobs_own_directory_is_neither_removed_nor_replaced():
    Project().add_blobs().write_picks()
    centre(**PICKS)
    Path("Job/rejected.star").write_text("theirs")
    before = outputs()
    centre(**PICKS)
    assert outputs() == before
    attempt(**PICKS, remove_edge=400).was_refused("Job/rejected.star was not written by this job")
    assert outputs() == before


@pytest.mark.parametrize("lost", [["racer_state"], ["racer_state", ".racer_outputs"]])
def test_an_earlier_passs_pick_files_go_even_if_the_state_was_deleted(lost):
    project = Project().add_blobs().add_blobs().write_picks()
    centre(**PICKS)
    for name in lost:
        os.rename(f"Job/{name}", name)
    del project.micrographs[1]
    project.write_micrographs()
    centre(**PICKS)
    assert os.listdir("Job/Micrographs") == ["m00_racer.star"]


def test_a_job_that_was_copied_without_its_dot_file_knows_all_its_outputs():
    Project().add_blobs().add_blobs().extract().write()
    centre(method="profile", in_mics="micrographs.star")
    before = outputs()
    os.remove("Job/.racer_outputs")
    centre(method="profile", in_mics="micrographs.star")
    assert outputs().keys() == before.keys() >= {Path("yields.star"), Path("scored.star")}


@pytest.mark.parametrize("index", ["Pick/coords_suffix_pick.star", "list.star"])
def test_pick_files_that_are_out_of_reach_fail_the_pass_and_lose_nothing(index):
    Project().add_blobs().add_blobs().write_picks()
    rows = "".join(f"Micrographs/m0{n}.mrc Pick/Micrographs/m0{n}_pick.star\n" for n in range(2))
    Path("list.star").write_text(f"data_coordinate_files\nloop_\n_rlnMicrographName\n_rlnMicrographCoordinates\n{rows}")
    centre(**PICKS | {"in_coords": index})
    before, model = outputs(), Path("Job/racer_state/model.npz").read_bytes()
    os.rename("Pick/Micrographs/m01_pick.star", "away")
    attempt(**PICKS | {"in_coords": index}).was_refused("m01_pick.star cannot be found", "--skip_bad")
    assert (outputs(), Path("Job/racer_state/model.npz").read_bytes(), markers()) == (before, model, ["FAILURE"])
    assert len(centre(**PICKS | {"in_coords": index}, skip_bad="yes").scores) == 16


def test_an_input_that_has_become_empty_fails_the_pass():
    project = Project().add_blobs().add_blobs().write()
    centre()
    project.take([]).write()
    attempt().was_refused("leads to no picks")
