"""Each kernel of the C library against its array version, on odd sizes, NaN and empty batches."""

import ctypes
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.jobs import ROOT, centre
from support.needs import require
from support.projects import Project
from threadpoolctl import threadpool_limits

from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.model import Mixture, PickPrior
from relion_racer.centring.noise import filtering
from relion_racer.centring.noise.whitening import Whitened
from relion_racer.centring.search.array_search import ArraySearch
from relion_racer.centring.search.compiled_search import CompiledSearch
from relion_racer.centring.search.posterior import CHANCES, NARROW, WIDE, Breadth
from relion_racer.centring.search.tables import tables_of
from relion_racer.compiled import build
from relion_racer.compiled.library import FORCING_VARIABLE, Library, Record, library
from relion_racer.images import binning
from relion_racer.images.mrc import ImageFile
from relion_racer.relion import rows
from relion_racer.relion.star import read_star
from relion_racer.windows import Windows

OTHER_BUILD = "RACER_TEST_LIBRARY"


@pytest.fixture(scope="module")
def core():
    if path := os.environ.get(OTHER_BUILD):
        return Library("under test", ctypes.CDLL(path))
    with patch.dict(os.environ, {FORCING_VARIABLE: ""}):
        require(found := library(), "the core was not compiled, or does not run on this processor")
    return found


def searches(core, rng, references, range_px, ranking, subpixel):
    geometry, images = Geometry(range_px), rng.standard_normal((references, 32, 32))
    coefficients = basis().analyse(images) * basis().blur(1.2) * (basis().orders == 0 if references == 1 else 1)
    noise = rng.uniform(0.5, 1.5, coefficients.shape[1])
    mixture = replace(Mixture.even(coefficients, PickPrior.broad(), 0.2, noise), contrast_spread=0.2)
    tables = tables_of(mixture, geometry, ranking, subpixel=subpixel)
    twins = CompiledSearch(tables, mixture, geometry, core), ArraySearch(tables, mixture, geometry, np.zeros(1))
    return *twins, basis().render(mixture.references, geometry.side_px)


def windows_of(rng, signals, count):
    side_px = signals.shape[-1]
    pixels = signals[rng.integers(len(signals), size=count)] + rng.standard_normal(
        (count, side_px, side_px), np.float32
    )
    hidden = rng.random((count, side_px**2 // 4), np.float32) * (rng.random((count, 1)) < 0.5) / 3
    return Whitened(pixels, rng.uniform(0.5, 1.5, (count, side_px // 2)).astype(np.float32), hidden)


@settings(max_examples=25)
@example(0, 48, 7.2, WIDE, 45, True)
@example(1, 48, 11.8, NARROW, 16, False)
@given(
    st.integers(0, 99),
    st.sampled_from([1, 2, 5, 48]),
    st.floats(1, 13),
    st.builds(Breadth, st.integers(3, 40), st.integers(1, 19), st.integers(1, 21), st.integers(1, 70)),
    st.sampled_from([7, 16, 45]),
    st.booleans(),
)
def test_the_search_equals_the_array_code(core, seed, references, range_px, breadth, ranking, subpixel):
    with threadpool_limits(1):
        compiled, array, signals = searches(
            core, rng := np.random.default_rng(seed), references, range_px, ranking, subpixel
        )
        windows, chances = windows_of(rng, signals, 11), rng.random((11, 3, CHANCES), np.float32)
        found, expected = (search.posterior(windows, breadth, chances) for search in (compiled, array))
    same = (found.hypotheses == expected.hypotheses).all(axis=1) & (found.cells == expected.cells).all(axis=1)
    assert same.mean() > 0.8  # rounding may decide between two candidates, which then weigh little
    np.testing.assert_allclose(found.log_odds, expected.log_odds, 2e-3, 0.1)
    assert np.abs(found.over_shifts() - expected.over_shifts()).sum(axis=1).max() < 0.1
    for name in ("weights", "rest", "log_odds", *("steps_px", "widths_px2") * subpixel):
        np.testing.assert_allclose(getattr(found, name)[same], getattr(expected, name)[same], 2e-3, 2e-3, err_msg=name)
    assert (found.draws == expected.draws)[same].mean() > 0.9

    windows.pixels[3, 13:20, 14], windows.ctf2_weights[5, 2], windows.pixels[7] = np.nan, np.inf, 0
    spoilt = compiled.posterior(windows, breadth, chances)
    np.testing.assert_array_equal(np.delete(spoilt.weights, [3, 5, 7], 0), np.delete(found.weights, [3, 5, 7], 0))
    assert 0 <= spoilt.cells.min() <= max(spoilt.cells.max(), spoilt.draws[..., 1].max()) < spoilt.rest.shape[1]
    assert compiled.posterior(windows.take(slice(0)), breadth).weights.shape == (0, *found.weights.shape[1:])


@settings(max_examples=25)
@given(st.integers(0, 99), st.integers(14, 41), st.integers(1, 9), st.integers(1, 3))
def test_the_filter_equals_the_array_code(core, seed, half_px, count, ctfs):
    rng, side_px = np.random.default_rng(seed), 2 * half_px
    pixels = 7 + rng.standard_normal((count, side_px, side_px), np.float32)
    pixels[1::3, : rng.integers(side_px)], pixels[2::4, 3, 5], pixels[7:] = np.nan, np.inf, np.nan
    filters, to_level = rng.random((2, ctfs, side_px, half_px + 1), np.float32)
    windows = Windows(pixels, rng.uniform(-0.5, 0.5, (count, 2)), filters, rng.integers(ctfs, size=count))
    expected = filtering._by_arrays(windows, filters, to_level)
    found = filtering._compiled(core, windows, filters, to_level)
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    assert filtering._compiled(core, windows.take(slice(0)), filters, to_level).shape == (0, side_px, side_px)


@settings(max_examples=40)
@given(
    st.integers(0, 99),
    st.tuples(st.integers(1, 150), st.integers(1, 150)),
    st.floats(0.4, 30),
    st.sampled_from(["i1", "u1", "i2", "u2", "f2", "f4"]),
    st.sampled_from([0.0, 50.0]),
)
def test_binning_equals_the_array_code(core, seed, shape, step, dtype, level):
    pixels = np.random.default_rng(seed).uniform(0, 100, shape).astype(dtype)
    with TemporaryDirectory() as folder, threadpool_limits(1):
        Path(folder, "image").write_bytes(bytes(7) + pixels.tobytes())
        with ImageFile(f"{folder}/image", 1, shape, pixels.dtype, 7, None, (0, 0)).opened() as file:
            found, expected = (
                binning._compiled(core, file, step, level),
                binning._by_arrays(file, step, level, repair=False),
            )
            assert binning._compiled(core, replace(file, data_offset_bytes=8), step, level) is None  # it is too short
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, 1e-4, 1e-2)
    np.testing.assert_allclose(found.column_sums, (pixels.astype(float) - level).sum(axis=0), 1e-4, 1e-2)


USUAL = [b"1", b"-0.25", b"007", b".5", b"3.", b"123456.789012", b"-0.0", b"999999999.9"]
ODD = [b"1e-3", b"+2", b"'3'", b"0.12345678901234567", b"4 # a comment"]


@given(st.integers(0, 99), st.integers(1, 40), st.booleans())
def test_reading_and_writing_rows_equals_the_array_code(core, seed, count, is_odd):
    rng = np.random.default_rng(seed)
    lines = [
        b"%06d@s%d.mrcs \t m\xe9%d  %s" % (n, n // 7, n // 5, rng.choice(USUAL + ODD * is_odd)) for n in range(count)
    ]
    changes = {
        "decimal": rng.normal(size=count) * 10.0 ** rng.integers(-8, 9 + 2 * is_odd, count),
        "whole": rng.integers(-(10**6), 10**6, count) // 10 ** rng.integers(0, 7, count),
        "name": np.array([b"'a b'", b"c"], object)[rng.integers(2, size=count)],
    }
    with TemporaryDirectory() as folder:
        Path(folder, "a").write_bytes(b"data_\nloop_\n_image\n_name\n_x\n" + b"\n".join(lines) + b"\n_rlnKey 1\n")
        results = []
        for own in (core, None):
            with patch.object(rows, "library", lambda own=own: own):
                table, pair = read_star(f"{folder}/a")
                values = table.read(["x"], ["name"], images="image")
                results.append((*values, list(table.line_numbers), [*table.changed(changes).text(), *pair.text()]))
    np.testing.assert_equal(*results)
    with patch.object(rows, "library", lambda: core):
        assert is_odd or (
            rows.usual_values(lines, 3, [0, 2], [0], 0) and rows._compiled(core, lines, 3, [*changes.values()])
        )


@pytest.mark.parametrize("field", Whitened._fields)
@pytest.mark.parametrize("spoil", [np.float64, lambda x: x[..., 1:]])
def test_no_array_of_another_type_or_shape_reaches_c(core, field, spoil):
    compiled, _, signals = searches(core, rng := np.random.default_rng(0), 2, 3.0, 16, False)
    windows = windows_of(rng, signals, 2)
    with pytest.raises(TypeError, match="the core needs"):
        compiled.posterior(windows._replace(**{field: spoil(getattr(windows, field))}), NARROW)


def test_a_record_is_filled_by_name_and_refuses_what_its_struct_does_not_declare():
    fields = {"count": 2, "width": 3, "starts": np.zeros(2, np.int32), "weights": np.zeros((2, 3), np.float32)}
    expected = np.array([2, 3, fields["starts"].ctypes.data, fields["weights"].ctypes.data]).tobytes()
    assert bytes(Record("Taps", **dict(reversed(fields.items())))._struct) == expected
    swapped = {"starts": fields["weights"], "weights": fields["starts"]}
    for fault in (swapped, {"height": 1}, {"count": 2.0}, {"count": fields["starts"]}, {"starts": 5}):
        with pytest.raises(TypeError):
            Record("Taps", **fields | fault)


@pytest.mark.parametrize("lanes", [8, 16])
def test_both_vector_widths_pass_under_the_sanitisers(core, lanes):
    """Sixteen lanes are compiled to pairs of AVX2 vectors here, so that their logic is tested on any processor."""
    sanitisers = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    build.compile_library(path := Path("core.so").absolute(), [f"-DLANES={lanes}", "-mavx2", "-Wno-psabi", *sanitisers])
    runtime = subprocess.run(["cc", "-print-file-name=libasan.so"], capture_output=True, text=True).stdout.strip()
    variables = {OTHER_BUILD: str(path), "LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-m", "pytest", "-q", "-s", "-p", "no:cacheprovider", __file__, "-k", "equals_the_array"]
    done = subprocess.run(command, env=os.environ | variables, cwd=ROOT, capture_output=True, text=True)
    assert "4 passed" in done.stdout, done.stdout + done.stderr


def test_a_job_says_which_code_it_uses_and_gives_the_same_result_with_either(core, monkeypatch, known_size):
    project = Project().add_molecules(3, noise=0.6).write()
    monkeypatch.setenv(FORCING_VARIABLE, "")
    compiled = centre(method="auto")
    monkeypatch.setenv(FORCING_VARIABLE, "1")
    plain = centre(method="auto", o="Plain")
    assert (f"of compiled code ({core.build})" in compiled.log, "of array code" in plain.log) == (True, True)
    assert project.ratio(plain.centres) == pytest.approx(project.ratio(compiled.centres), rel=0.25)
