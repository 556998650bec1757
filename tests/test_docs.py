"""Every Python example in the manual runs, every link leads somewhere, and every public name is listed."""

import importlib
import re
from pathlib import Path

import pytest

import jtomo

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "jtomo").symlink_to(Path(jtomo.__file__).parent)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    assert "result" not in names or names["result"].converged


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("package", ["", ".flows", ".matrix", ".dynamic", ".times", ".kalman", ".network", ".report"])
def test_the_api_page_lists_every_public_name(package):
    module = importlib.import_module(f"jtomo{package}")
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [
        name for name in module.__all__ if getattr(module, name) and not re.search(rf"`(jtomo\.)?{name}\b", page)
    ] == []
