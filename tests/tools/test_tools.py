"""The helpers, and the package as users install it."""

import re
import shutil
import sys
from pathlib import Path

import pytest
from support.jobs import ROOT, shell
from support.relion import TEMPLATES

from relion_racer.compiled.library import core_in_use
from relion_racer.errors import RacerError
from relion_racer.job.options import build_parser
from relion_racer.tools import demo, templates


def listing(root):
    return {path.relative_to(root): path.read_bytes() for path in Path(root).rglob("*") if path.is_file()}


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_outside_the_checkout_runs_the_demo_and_holds_the_templates(source):
    if source == "wheel":
        shell(f"cd {ROOT}; {sys.executable} -m hatchling build -t wheel -d {Path.cwd()}")
    else:  # of the files as they are now
        shutil.copytree(ROOT, "clone", ignore=shutil.ignore_patterns(".*", "tests", "demo", "docs", "__pycache__"))
        shell("cd clone; git init -q; git add .; git -c user.name=test -c user.email=test@example.org commit -qm All")
    what = "*.whl" if source == "wheel" else "git+file://$PWD/clone"
    options = "--quiet --no-index --no-deps --no-build-isolation --target site"
    shell(f"CC=/no/compiler {sys.executable} -m pip install {options} {what}")  # the wheel was built with one
    installed = "PYTHONPATH=$PWD/site site/bin/relion-racer"
    assert "/site/" in shell(f"PYTHONPATH=site {sys.executable} -c 'import relion_racer; print(relion_racer.__file__)'")
    log = shell(f"{installed} demo demo")
    assert "measured from the data" in log
    assert (core_in_use() if source == "wheel" else "array code") in log
    assert float(re.search(r"ratio ([\d.]+)", log)[1]) < 0.25
    shell(f"{installed} templates copies; test -x copies/cluster/submit.sh")
    assert listing("copies") == listing(TEMPLATES)


def test_the_helpers_never_overwrite_a_users_files():
    Path("mine").mkdir()
    Path("mine/README.md").write_text("mine")
    for tool in (demo, templates):
        with pytest.raises(RacerError, match="new directory"):
            tool.main(["mine"])
    assert listing("mine") == {Path("README.md"): b"mine"}


def test_check():
    text = shell("relion-racer check")
    assert re.search(r"CPU +ok", text)
    assert re.search(r"GPU +(ok|absent)", text)
    assert "No problems found" in text


def test_check_names_a_broken_package_and_the_remedy():
    Path("scipy.py").write_text("raise ImportError('wrong NumPy')")
    assert re.search("PROBLEM.*wrong NumPy.*Reinstall", shell("! PYTHONPATH=. relion-racer check"))


def test_the_manual_names_every_option_and_its_links_lead_somewhere():
    options = set(re.findall(r"--\w+", build_parser().format_help())) - {"--version"}
    assert options <= set(re.findall(r"--\w+", (ROOT / "docs/options.md").read_text()))
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), link
