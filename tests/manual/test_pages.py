"""The manual's examples run as they are written, and its links lead somewhere."""

import ast
import re
import subprocess

import pytest

from tests.support import manual

pages = pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.stem)
RUNNABLE = [page for page in manual.PAGES if any(not each.excuse for each in manual.examples(page))]
EXCUSED = [each for page in manual.PAGES for each in manual.examples(page) if each.excuse]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path):
    assert "Traceback" not in manual.run_page(page, tmp_path)


@pytest.mark.parametrize("example", EXCUSED, ids=str)
def test_an_example_that_cannot_run_here_at_least_parses(example):
    if example.language == "python":
        ast.parse(example.code)
    else:
        subprocess.run(["bash", "-n"], input=example.code, text=True, check=True)


@pages
def test_no_example_hides_under_another_label(page):
    for block in manual.fences(page):
        assert block.language not in ("bash", "shell", "console", "py", "pycon"), f"{block}: label it sh or python"
        assert block.language or not re.match(r"annsvc |import |curl ", block.code), f"{block}: label it sh or python"


@pages
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        path = page.parent / target if target else page
        assert path.exists(), f"{page.name} links to {target}"
        if anchor:
            headings = re.findall(r"^#+ (.+)$", prose(path), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in anchors, f"{page.name} links to {target}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert not [page.name for page in manual.PAGES[1:] if f"{page.name})" not in manual.PAGES[0].read_text()]


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```$", "", page.read_text())
