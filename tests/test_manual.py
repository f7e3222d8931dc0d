"""The manual holds together, and the part that a new user reads stays short."""

import re

import pytest

from tests.harness import ROOT

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
NAMING_PAGES = ["benchmarks", "examples", "orchestrator", "p2p_agent", "tests"]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each relative link."""
    for target in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_resolves(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.is_file() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_every_page_and_image_is_reached_from_the_readme():
    reached = [README]
    for page in reached:
        if page in PAGES:
            reached += {path for path, _ in links(page)} - set(reached)
    assert {*PAGES, *(ROOT / "docs/images").glob("*.png")} - set(reached) == set()


def test_the_pages_that_comments_name_exist():
    files = [
        file
        for folder in NAMING_PAGES
        for file in (ROOT / folder).rglob("*")
        if file.suffix in (".py", ".toml")
    ]
    named = [(f, name) for f in files for name in re.findall(r"docs/[\w/-]+\.md", f.read_text())]
    assert named
    assert [(file, name) for file, name in named if ROOT / name not in PAGES] == []


def test_a_new_user_has_under_10_000_words_to_read():
    pages = [README, *(ROOT / "docs").glob("*.md")]
    assert sum(len(page.read_text().split()) for page in pages) < 10_000
