"""What the verdict counts, and what the job says and does if a model trusts none of its shifts."""

from dataclasses import replace

import numpy as np
import pytest
from support.jobs import centre
from support.projects import Project

from relion_racer.centring.learning import schedule
from relion_racer.checks import Checks
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import Flag, unmoved
from relion_racer.engine.settings import Settings
from relion_racer.engine.verdict import judge
from relion_racer.simulation.trial import standard_load

FIT = Fit(Settings(), "particles", 3000, -1, -1, (), diameter_angst=180, model=standard_load().model)


def off_centre(error_px):
    return {"checks": Checks(0.95, 0, 1), "model": replace(FIT.model, errors_px2=np.full(48, error_px**2))}


@pytest.mark.parametrize(("error_px", "largest_angst"), [(2.5, 180), (4, 270)])
def test_the_box_holds_a_larger_molecule_if_the_references_may_be_on_one_lobe(error_px, largest_angst):
    assert replace(FIT, **off_centre(error_px)).largest_size_angst == largest_angst


def test_a_model_that_moves_nothing_is_reported_as_unmoved_and_sets_nothing_aside(monkeypatch):
    calibrated = schedule.calibrated
    changes = {"shrinkages": np.zeros(1), "errors_px2": np.full(1, 9.0)}
    monkeypatch.setattr(schedule, "calibrated", lambda em, **how: (replace(calibrated(em, **how)[0], **changes), None))
    project = Project().add_blobs().add_blobs().write()
    job = centre(method="profile", max_uncertainty=1)
    assert job.centres.shape == (len(project.particles), 2)
    assert not job.centres.any()
    assert "unmoved: they are too few for any shift" in job.log
    assert "What would help" in job.warnings
    assert job.table("summary.star", "centred")["rlnGroupNrParticles"] == 0


@pytest.mark.parametrize(("junk", "missed"), [(0, 0), (20, 5), (100, 15), (2000, 15)])
def test_particles_that_pass_for_junk_count_in_the_error_but_more_junk_adds_none(junk, missed):
    records = np.concatenate([unmoved(940, 2.0), unmoved(60, 12.0), unmoved(junk, 40.0)])
    records["class"][:1000], records["shift_angst"][:1000] = 1, 15
    after_angst = (940 * 2 + 60 * 12 + missed * 40) / (1000 + missed)
    verdict = judge(FIT, records)
    assert (verdict.state, verdict.after_angst) == ("centred", pytest.approx(after_angst, abs=1e-3))


@pytest.mark.parametrize(
    ("changes", "fields", "doubts"),
    [
        ({}, {}, ()),
        ({}, {"uncertainty_angst": 30}, ("too faint",)),
        ({"picks": 300}, {"uncertainty_angst": 30}, ("too few",)),
        ({"settings": Settings(method="profile")}, {"uncertainty_angst": 30}, ("round profile",)),
        ({}, {"class": np.arange(100) < 40}, ("mostly junk",)),
        ({"checks": Checks(0.4, 0, 1)}, {}, ("weak model",)),
        (off_centre(2.5), {}, ()),
        (off_centre(4), {}, ("one lobe",)),
        ({}, {"flags": Flag.LIMIT * (np.arange(100) < 20)}, ()),
        ({"settings": Settings(max_shift_angst=22)}, {"flags": Flag.LIMIT * (np.arange(100) < 20)}, ("at the limit",)),
    ],
)
def test_each_doubt_has_its_own_cause(changes, fields, doubts):
    records = unmoved(100, 2.0)
    for name, value in ({"class": 1, "shift_angst": 15} | fields).items():
        records[name] = value
    assert judge(replace(FIT, **changes), records).doubts == doubts
