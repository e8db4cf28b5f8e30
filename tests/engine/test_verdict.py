"""A model that trusts none of its shifts has centred nothing, and the job must say and do accordingly."""

from dataclasses import replace

import numpy as np
from support.jobs import centre
from support.projects import Project

from relion_racer.centring.learning import schedule


def test_a_model_that_moves_nothing_is_reported_as_unmoved_and_sets_nothing_aside(monkeypatch):
    calibrated = schedule.calibrated
    changes = {"shrinkages": np.zeros(1), "errors_px2": np.full(1, 9.0)}
    monkeypatch.setattr(schedule, "calibrated", lambda em: replace(calibrated(em), **changes))
    project = Project().add_blobs().add_blobs().write()
    job = centre(method="profile", max_uncertainty=1)
    assert job.centres.shape == (len(project.particles), 2)
    assert not job.centres.any()
    assert "unmoved: they are too faint" in job.log
    assert "What would help" in job.warnings
    assert job.table("summary.star", "centred")["rlnGroupNrParticles"] == 0
