"""Every example in the manual runs, and every link leads somewhere."""

import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

import jtomo
from tests.io.test_formats import SUMO
from tests.oracles import DATA
from tests.tutorials import TUTORIALS, follow

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The examples of each released manual, which must run unchanged.
RELEASED = sorted(DATA.glob("manual_*/*.md"))
# Commands that need a cluster, or that CI and the other tests run in their own way.
NOT_RUN = ("make ", ". .venv", "pip install", "python -m ", "srun ", "jtomo flows ... ")
# What the SUMO example expects its reader to have.
SUMO_FILES = {
    "town.net.xml": SUMO,
    "routes.rou.xml": '<routes><route id="r" edges="in -long#1 out"/><flow id="f" route="r" number="40"/></routes>',
    "edgedata.xml": '<data><interval begin="0"><edge id="out" count="52"/></interval></data>',
}


def examples(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def commands(page):
    lines = "".join(examples(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True) for line in lines if not line.startswith(NOT_RUN)]


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES + RELEASED if examples(page, "python")],
    ids=lambda page: f"released {page.name}" if page in RELEASED else page.name,
)
def test_examples_run(page, command, tmp_path, write, monkeypatch):
    (tmp_path / "jtomo").symlink_to(Path(jtomo.__file__).parent)
    names = {"__name__": "__main__"}
    for example in examples(page, "python"):
        exec(compile(example, str(page), "exec"), names)
    assert "result" not in names or names["result"].converged

    for name, content in SUMO_FILES.items():
        write(name, content)
    for program, *arguments in commands(page):
        if program == "cd":
            monkeypatch.chdir(*arguments)
        elif program == "jtomo":
            status, _, errors = command(*arguments)
            assert status == 0, errors
        else:
            subprocess.run(" ".join([program, *arguments]), shell=True, check=True)


@pytest.mark.long
def test_the_modellers_tutorial_holds_the_truth(tmp_path):
    names, pictures = follow(ROOT / "docs/tutorials/modeller.md", tmp_path)
    assert all(picture.exists() for picture in pictures)
    assert names["today"].converged and names["roadworks"].converged
    assert names["pairs"]["flow"].between(names["pairs"]["lower"], names["pairs"]["upper"]).mean() > 0.85
    effect = names["roadworks"]["parameters"].set_index("parameter").loc["total_travel_time_change"]
    assert effect["lower"] < names["effects"]["true_matrix.csv"] < effect["upper"]


@pytest.mark.long
def test_the_researchers_tutorial_recovers_what_it_simulates(tmp_path):
    names, pictures = follow(ROOT / "docs/tutorials/researcher.md", tmp_path)
    assert all(picture.exists() for picture in pictures)
    assert names["fits"].converged.all() and names["calibrated"].converged and names["found"].converged
    assert np.asarray(names["errors"])[:, np.asarray(names["busy"])].std() == pytest.approx(1, abs=0.15)
    assert names["calibrated"].model.power == pytest.approx(-0.2, abs=0.1)


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_no_table_is_empty(page):
    assert not re.search(r"(?m)^\|---.*\n(?!\|)", page.read_text(encoding="utf-8"))


def test_every_flag_in_the_manual_exists():
    recorded = (DATA / "public_api.txt").read_text(encoding="utf-8")
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES if page.stem not in ("benchmarks", "papers"))
    flags = set(re.findall(r"(?<=[ `])--[a-z][a-z-]+", manual))
    # `--matrix` is another name for `--sheet`, `--no-scatter` is the other side of `--scatter`, and `--signal` is SLURM's.
    assert flags - set(re.findall(r"--[a-z-]+", recorded)) == {"--matrix", "--no-scatter", "--signal"}
    assert all(examples(page, "python") for page in PAGES if commands(page)), "a page's commands would not be run"


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
