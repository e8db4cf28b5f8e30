"""The helpers, and the package as users install it."""

import platform
import re
import shutil
import sys
from pathlib import Path

import pytest
from support.jobs import ROOT, shell
from support.needs import require
from support.relion import TEMPLATES

from relion_racer.compiled.library import core_in_use
from relion_racer.errors import RacerError
from relion_racer.job.options import build_parser
from relion_racer.tools import demo, templates


def listing(root):
    return {path.relative_to(root): path.read_bytes() for path in Path(root).rglob("*") if path.is_file()}


def wheel():
    require(platform.machine() == "x86_64" and (ROOT / ".venv").exists(), "the compiled core needs x86-64 and .venv")
    shell(f"make -C {ROOT} --assume-old=.venv/wheel wheel DIST=$PWD")
    (path,) = Path().glob("relion_racer-*-py3-none-manylinux*_x86_64.whl")
    return path


def copy_of_the_sources():
    ignored = shutil.ignore_patterns(".*", "tests", "demo", "dist", "docs", "__pycache__", "*.so")
    return Path(shutil.copytree(ROOT, "copy", ignore=ignored)).resolve()


def git_url():
    copy = copy_of_the_sources()
    shell("cd copy; git init -q; git add .; git -c user.name=test -c user.email=test@example.org commit -qm All")
    return f"git+{copy.as_uri()}"


def install(what, environment=""):
    options = "--quiet --no-index --no-deps --no-build-isolation --target site"
    shell(f"{environment} {sys.executable} -m pip install {options} {what}")


def test_a_read_only_copy_gets_the_compiled_core_and_is_not_written_to():
    before = listing(copy := copy_of_the_sources())
    shell("chmod -R a-w copy")  # which does not stop root, so the listing is compared too
    install(copy)
    assert listing(copy) == before
    assert core_in_use() in shell("PYTHONPATH=$PWD/site site/bin/relion-racer check")


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installation_without_a_compiler_runs_the_demo_and_holds_the_templates(source):
    install(source(), "CC=/no/compiler")  # the wheel was built with one
    installed = "PYTHONPATH=$PWD/site site/bin/relion-racer"
    assert "/site/" in shell(f"PYTHONPATH=site {sys.executable} -c 'import relion_racer; print(relion_racer.__file__)'")
    log = shell(f"{installed} demo demo")
    assert "measured from the data" in log
    assert (core_in_use() if source is wheel else "array code") in log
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


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_manual_names_every_option_and_its_links_lead_somewhere():
    options = set(re.findall(r"--\w+", build_parser().format_help())) - {"--version"}
    assert options <= set(re.findall(r"--\w+", (ROOT / "docs/options.md").read_text()))
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            assert (target := page.parent / link if link else page).exists(), link
            assert not anchor or anchor in anchors(target), (page.name, anchor)
