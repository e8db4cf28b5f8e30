"""What the verdict counts, and what the job says and does if a model trusts none of its shifts."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support.jobs import centre
from support.projects import Project

from relion_racer.centring.learning import schedule
from relion_racer.engine.records import unmoved
from relion_racer.engine.verdict import judge


def test_a_model_that_moves_nothing_is_reported_as_unmoved_and_sets_nothing_aside(monkeypatch):
    calibrated = schedule.calibrated
    changes = {"shrinkages": np.zeros(1), "errors_px2": np.full(1, 9.0)}
    monkeypatch.setattr(schedule, "calibrated", lambda *ems: (replace(calibrated(*ems)[0], **changes), None))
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
    verdict = judge(SimpleNamespace(method="classes", model=True, diameter_angst=180), records)
    assert (verdict.state, verdict.after_angst) == ("centred", pytest.approx(after_angst, abs=1e-3))
