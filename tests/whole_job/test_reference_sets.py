"""Accuracy on real particles, and on another program's simulations, by that program's scorer."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import advice
from support.damage import DAMAGE
from support.jobs import centre, reference_score, shell
from support.projects import edit_mrc, link_reference_set
from support.shortfalls import falls_short, reach

from relion_racer.engine import training

SMALL = "--size 1024 --angpix 3.54"


@pytest.fixture(scope="module")
def beta_galactosidase(reference, tmp_path_factory):
    """The default job on the real stack, and its score."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("betagal"))
        link_reference_set(reference, "betagal_stack")
        return centre(method="auto", diameter=None).warnings, reference_score(reference)


def test_real_beta_galactosidase(beta_galactosidase):
    warnings, score = beta_galactosidase
    assert score["ratio"] <= 0.24
    assert not warnings


@falls_short("The few particles that end far off are stated as certain")
def test_the_stated_errors_of_real_beta_galactosidase_rank_its_particles(beta_galactosidase):
    quarters = beta_galactosidase[1]["quarters"]
    reach(1 / 2, quarters[0][1] / quarters[3][1])


def test_the_mean_stated_error_of_real_beta_galactosidase(beta_galactosidase):
    stated, measured = np.sum(beta_galactosidase[1]["quarters"], axis=0)
    assert 1 / 1.3 <= stated / measured < 1.3


def test_the_stated_error_of_each_quarter_of_real_beta_galactosidase(beta_galactosidase):
    assert max(max(quarter) / min(quarter) for quarter in beta_galactosidase[1]["quarters"]) <= 1.6


def test_few_particles_of_real_beta_galactosidase_are_harmed(beta_galactosidase):
    assert beta_galactosidase[1]["harmed"] <= 0.03


@pytest.mark.parametrize("step", [1, 5])
def test_real_packed_apoferritin_is_not_taken_for_clusters(reference, step):
    link_reference_set(reference, "apoferritin_micrographs")
    truth, lines = (Path(name).read_text().rstrip().splitlines() for name in ("truth.csv", "particles.star"))
    rows, head = np.sort(np.random.default_rng(0).permutation(len(truth) - 1)[::step]), len(lines) - len(truth) + 1
    Path("some.csv").write_text("\n".join([truth[0], *(truth[1 + row] for row in rows)]))
    Path("some.star").write_text("\n".join([*lines[:head], *(lines[head + row] for row in rows)]))
    job = centre(in_parts="some.star", method="auto", diameter=None)
    assert job.table("summary.star", "summary")["rlnParticleDiameter"] == pytest.approx(130, rel=0.2)
    assert reference_score(reference, truth="some.csv")["ratio"] <= 0.62


def test_real_packed_apoferritin_at_a_low_dose(reference):
    link_reference_set(reference, "apoferritin_low_dose")
    job = centre(method="auto", diameter=None)
    assert job.table("summary.star", "summary")["rlnParticleDiameter"] == pytest.approx(130, rel=0.2)
    assert reference_score(reference)["ratio"] <= 0.62


@falls_short("A round profile settles on one half of the molecule, so its shifts are cut back")
def test_a_profile_improves_real_beta_galactosidase(reference):
    link_reference_set(reference, "betagal_stack")
    centre(method="profile", diameter=None)
    ratio = reference_score(reference)["ratio"]
    assert ratio < 1
    reach(0.85, ratio)


@pytest.mark.parametrize("count", [100, 300])
def test_the_first_rows_of_the_real_set_are_not_harmed(reference, count):
    link_reference_set(reference, "betagal_stack")
    truth, lines = (Path(name).read_text().rstrip().splitlines() for name in ("truth.csv", "particles.star"))
    Path("few.csv").write_text("\n".join(truth[: 1 + count]))
    Path("few.star").write_text("\n".join(lines[: len(lines) - len(truth) + 1 + count]))
    centre(in_parts="few.star", method="auto")
    assert reference_score(reference, truth="few.csv")["ratio"] <= 1.0


def test_real_trpv1_is_not_taken_for_ice(reference):
    link_reference_set(reference, "trpv1_micrographs")
    job = centre(method="auto", diameter=None)
    ratio = reference_score(reference)["ratio"]
    assert (job.scores.racerClass == 0).mean() < 0.1
    assert not job.warnings
    assert ratio <= 0.71


def test_two_pickers_picks_of_real_denoised_particles_end_on_one_spot(reference):
    shell(f"{sys.executable} {reference}/tools/two_pickers.py {Path(sys.executable).with_name('relion-racer')} .")


def simulate(reference, specimen, options):
    shell(f"{sys.executable} {reference}/tools/simulate.py {reference}/maps/{specimen}.mrc . {SMALL} {options}")


def test_faint_particles_are_centred_by_their_map_nearly_as_well_as_it_allows(reference):
    """The oracle leaves about 0.55."""
    simulate(reference, "hsp90", "--seed 7 --micrographs 8 --noise 2")
    assert not centre(method="auto", diameter=None, in_3dref=f"{reference}/maps/hsp90.mrc").warnings
    assert reference_score(reference)["ratio"] < 0.59


def test_a_wrong_map_is_not_confirmed_by_many_faint_particles(reference, monkeypatch):
    monkeypatch.setattr(training, "_with_a_model", lambda fit, *_: fit)  # what is learned in its place takes long
    simulate(reference, "hsp90", "--seed 7 --micrographs 8 --noise 2")
    assert "unconfirmed" in centre(method="auto", diameter=None, in_3dref=f"{reference}/maps/igg.mrc").warnings


def test_good_picks_of_a_few_flexible_packed_particles_among_junk_stay_good(reference):
    simulate(
        reference,
        "calcium_channel",
        "--seed 2 --micrographs 1 --packed 0.9 --pick-error 0.025 --bend 0.035 --junk 1.1 --noise 1.2",
    )
    centre(method="auto", diameter=None)
    score = reference_score(reference)
    assert score["mean"] < score["mean_before"] + 1


def test_real_ribosomes(reference):
    link_reference_set(reference, "ribosome_micrographs")
    assert not centre(method="auto", diameter=300).warnings
    assert reference_score(reference)["ratio"] <= 0.50


@pytest.mark.parametrize(
    ("specimen", "diameter", "settings", "bound"),
    [
        ("hsp90", 136, "--micrographs 5", 0.25),
        ("apoferritin", 134, "--micrographs 3", 0.10),
        ("betagal", 178, "--micrographs 4 --pick-error 0.2", 0.2),
        ("proteasome", 176, "--micrographs 5 --pick-bias 20 -12", 0.20),
        ("hsp90", 136, "--micrographs 2 --pick-error 0.02", 1.05),
        ("apoferritin", 134, "--micrographs 3 --pick-error 0.02", 0.6),
        ("ribosome", 309, "--micrographs 3 --noise 30", 1.05),
        ("calcium_channel", 220, "--micrographs 1 --size 512", 1.05),
    ],
)
def test_simulated_specimens(reference, specimen, diameter, settings, bound):
    shell(
        f"{sys.executable} {reference}/tools/simulate.py {reference}/maps/{specimen}.mrc . {SMALL} --seed 7 {settings}"
    )
    job = centre(method="auto", diameter=None)
    if bound < 1:
        assert job.table("summary.star", "summary")["rlnParticleDiameter"] == pytest.approx(diameter, rel=0.2)
    assert reference_score(reference)["ratio"] <= bound
    assert not job.warnings or bound > 1


@pytest.mark.parametrize("settings", ["betagal --micrographs 6 --pick-error 0.2", "hsp90 --micrographs 8 --junk 2"])
def test_neighbours_and_junk_do_not_swell_the_stated_error(reference, settings):
    specimen, options = settings.split(maxsplit=1)
    shell(
        f"{sys.executable} {reference}/tools/simulate.py {reference}/maps/{specimen}.mrc . {SMALL} --seed 10 {options}"
    )
    centre(method="auto", diameter=None)
    stated, measured = map(sum, zip(*reference_score(reference)["quarters"], strict=True))
    assert 1 / 1.3 < stated / measured <= 1.3


def test_a_profile_of_a_long_particle_does_not_stop_short(reference):
    options = f"{SMALL} --seed 1 --micrographs 12"
    shell(f"{sys.executable} {reference}/tools/simulate.py {reference}/maps/proteasome.mrc . {options}")
    centre(method="profile", diameter=None)
    assert reference_score(reference)["ratio"] < 0.499


def test_each_of_two_specimens_is_centred_as_if_it_were_alone_and_searched_against_its_own_map(reference, relion):
    rows, truths = [], []
    for seed, (specimen, count) in enumerate([("betagal", 6), ("calcium_channel", 9)]):
        options = f"--folder {specimen} --micrographs {count} {SMALL} --seed {seed}"
        shell(f"{sys.executable} {reference}/tools/simulate.py {reference}/maps/{specimen}.mrc . {options}")
        rows += [x for x in Path("particles.star").read_text().rstrip().splitlines() if not seed or ".mrc" in x]
        truths.append(pd.read_csv("truth.csv"))
    Path("particles.star").write_text("\n".join(rows) + "\n")
    pd.concat(truths).to_csv("truth.csv")
    job = centre(method="auto", diameter=None)
    assert reference_score(reference)["ratio"] < 0.2  # one volume for both leaves 0.4
    volumes = (job.scores.racerClass[job.scores.racerClass > 0] - 1) // 48
    assert abs((volumes == (volumes.index < len(truths[0]))).mean() - 0.5) > 0.45

    steps, specimens = [step for step in advice.read_advice(job.log)[1] if "Subset" not in step.job], []
    assert [step.job for step in steps] == ["Particle extraction", "3D classification"] * 2
    for extraction, search in zip(steps[::2], steps[1::2], strict=True):
        rows = advice.read_particles(particles := advice.run(extraction)[0])
        specimens.append(rows.rlnMicrographName.str.startswith("betagal").mean())
        pairs = rows.merge(pd.concat(truths), left_on="rlnMicrographName", right_on="micrograph")
        middles = pairs[["rlnCoordinateX", "rlnCoordinateY"]].to_numpy() * rows.rlnImagePixelSize[0]
        gaps = pd.Series(np.hypot(*(middles - pairs[["true_x_angst", "true_y_angst"]].to_numpy()).T))
        assert gaps.groupby(pairs.rlnImageName).min().median() < 1.5 * rows.rlnImagePixelSize[0]  # the picks were 6 off
        other = {"Job/initial_model.mrc", "Job/initial_model_2.mrc"} - {own := search.settings["Reference map"]}
        assert advice.agreement(own, particles) > 1.2 * advice.agreement(other.pop(), particles)
        searched = advice.read_particles(advice.run(search, that=particles)[0])
        assert np.median(np.hypot(searched.rlnOriginXAngst, searched.rlnOriginYAngst)) < 6
    assert sorted(specimens) == pytest.approx([0, 1], abs=0.1)
    assert not job.warnings


def test_particles_clear_of_every_damage_at_once_keep_their_error_within_a_tenth(reference):
    shell(f"{sys.executable} {reference}/tools/simulate.py {reference}/maps/betagal.mrc . --seed 7 --micrographs 6")
    truth = pd.read_csv("truth.csv")
    truth.loc[truth.pick_x_angst < 130 * 1.77 + 178, "true_x_angst"] = float("nan")
    truth.to_csv("truth.csv")
    centre(o="Clean", method="auto", diameter=178)
    for path, damage in itertools.product(sorted(Path("Micrographs").iterdir()), DAMAGE.values()):
        edit_mrc(path, damage)
    centre(method="auto", diameter=178)
    assert reference_score(reference)["mean"] < 1.1 * reference_score(reference, "Clean")["mean"]
