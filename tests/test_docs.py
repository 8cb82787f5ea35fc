"""Tests that the manual's code runs, and that its tables and links agree with the package."""

import re
import sys

import pytest
from helpers import ROOT, run

import petsc_mpet
from petsc_mpet import gallery
from petsc_mpet._method import CANDIDATES
from petsc_mpet._options import KNOWN

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]
# The DOLFINx guide needs another environment, and is run by stack/test-dolfinx.
PAGES_WITH_CODE = [
    page for page in PAGES if "```python" in page.read_text() and page.name != "dolfinx.md"
]
OPTIONS = (DOCS / "reference/options.md").read_text()


def name_of(page):
    return str(page.relative_to(ROOT))


def run_page(page, folder, ranks=1):
    """Return the output of the page's Python blocks. An MPETWarning or a failed assert fails."""
    return run(sys.executable, ROOT / "stack/run_page.py", page, ranks=ranks, cwd=folder)


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def links_in(page):
    """Return the file and the anchor of each link to a file of the project."""
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose_of(page))
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in links]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=name_of)
def test_the_code_of_a_page_runs(page, tmp_path):
    assert "The page has run to its end." in run_page(page, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2])
def test_the_tutorial_under_mpi(ranks, tmp_path):
    tutorial = DOCS / "tutorial.md"
    (quoted,) = re.findall(r"^ +(networks: .*)", tutorial.read_text(), re.MULTILINE)
    assert quoted in run_page(tutorial, tmp_path, ranks)


def test_the_reference_lists_every_option_and_name():
    assert sorted(re.findall(r"^\| `(pc_mpet_\w+)`", OPTIONS, re.MULTILINE)) == sorted(KNOWN)
    api = (DOCS / "reference/api.md").read_text()
    assert all(f"`{name}`" in api for name in petsc_mpet.__all__ + gallery.__all__)
    documented = re.findall(r"auto(?:function|class|exception):: (\w+)", api)
    assert sorted(documented) == sorted(petsc_mpet.__all__)


def test_the_reference_lists_every_prefix_and_event():
    source = "".join(path.read_text() for path in ROOT.glob("petsc_mpet/**/*.py"))
    made = re.findall(
        r'(?:make|solver|solver_for_matrix)\(\s*(?:"[\w ]+", )?f?"([\w{}]+_)"', source
    )
    made += re.findall(r'^PREFIX = "(\w+_)"', source, re.MULTILINE)
    listed = re.findall(r"^\| `mpet_(\w+)`", OPTIONS, re.MULTILINE)
    owner_of = {"{name}coarse_": "long_waves_", "{name}motions_": "displacement_coarse_"}
    owners = [owner_of.get(name, "network_") for name in made]
    assert {x.format(k=0, name=owner) for x, owner in zip(made, owners, strict=True)} == set(listed)
    events = set(re.findall(r'"(MPET(?:SetUp|Apply|Displacement|Pressures)\w*)"', source))
    assert events and all(f"`{event}`" in OPTIONS for event in events)


def test_the_manual_prints_the_table_of_candidates():
    rows = [
        f"| {block * (k == 0)} | {name} | {'any' if limit == float('inf') else limit} |"
        for block, candidates in CANDIDATES.items()
        for k, (name, limit, _) in enumerate(candidates)
    ]
    page = re.sub(r"\| (?=\|)", "|  ", (DOCS / "explanation/block-solvers.md").read_text())
    assert re.search(".*\n".join(map(re.escape, rows)) + ".*\n\n", page)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_and_headings_that_exist(page):
    for file, anchor in links_in(page):
        assert file.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", prose_of(file), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in anchors, file


@pytest.mark.parametrize("index", [ROOT / "README.md", DOCS / "index.md"], ids=name_of)
def test_every_page_is_listed(index):
    assert set(DOCS.rglob("*.md")) - {index} <= {file for file, _ in links_in(index)}


def test_the_changelog_and_the_citation_have_the_current_version():
    assert f"\n## {petsc_mpet.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
    assert f"\nversion: {petsc_mpet.__version__}\n" in (ROOT / "CITATION.cff").read_text()
