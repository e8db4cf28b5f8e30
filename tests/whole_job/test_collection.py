"""What a pipeline can drop, and what it is told as the micrographs arrive."""

import numpy as np
import pytest
from support.jobs import PICKS, centre
from support.projects import Project

from relion_racer.engine.verdict import decline

pytestmark = pytest.mark.usefixtures("known_size")


@pytest.mark.parametrize(
    ("yields", "picks", "expected"),
    [
        ([0.8] * 20 + [0.03] * 10, 100, 10),
        ([0.8] * 10 + [0.1] * 90, 100, 90),
        ([0.7] * 30 + [0.1, 0.1, 0.7, 0.1, 0.2, 0.1], 100, 6),
        ([0.8] * 20 + [0.0], 100, 0),  # one of bare ice
        ([0.8, 0.8, 0.1] * 20 + [0.1] * 2, 100, 0),  # a third were always poor
        ([0.8] * 20 + [0.6] * 20, 100, 0),
        ([0.1] * 20 + [0.8] * 20, 100, 0),
        ([0.5] * 20 + [0.0] * 3, 2, 0),
        ([0.8], 100, 0),
    ],
)
def test_only_a_clear_fall_of_the_newest_micrographs_is_a_decline(yields, picks, expected):
    assert decline(np.array(yields), np.full(len(yields), picks)) == expected


def test_a_steady_collection_with_scattered_poor_micrographs_hardly_ever_declines():
    rng = np.random.default_rng(0)
    series = rng.binomial(60, np.where(rng.random((500, 80)) < 0.15, 0.05, 0.7)) / 60
    assert sum(decline(yields, np.full(80, 60)) > 0 for yields in series) <= 3


def test_another_molecule_on_the_newest_micrographs_is_named_and_its_picks_can_be_dropped():
    project = Project().add_molecules(21, noise=0.6, name="Micrographs/z{}.mrc").write_picks()
    first = centre(**PICKS, method="auto")
    assert (first.warnings, first.table("summary.star", "declined")["rlnGroupNrParticles"]) == ("", 0)
    project.add_molecules(4, noise=0.6, specimen="shell", name="Micrographs/a{}.mrc").write_picks()
    job = centre("--extract", **PICKS, method="auto", remove_poor="yes", rescale=16)
    assert "in the newest 4 micrographs: Micrographs/a21.mrc, " in job.warnings
    assert "ice, frost or carbon" not in job.log
    assert job.table("summary.star", "declined")["rlnGroupNrParticles"] > 200
    cut, kept = job.table("summary.star", "cut")["rlnParticleFigureOfMerit"], job.table("extracted.star")
    assert len(kept) == ((job.scores.racerScore >= cut) & ~job.scores.racerFlags.str.contains("dupl")).sum() > 1900
    assert kept.rlnParticleFigureOfMerit.min() >= cut
    assert len(kept) + len(job.table("rejected.star")) == len(project.particles)
    assert job.table("yields.star", "yields").rlnParticleFigureOfMerit[:4].max() < 0.5
