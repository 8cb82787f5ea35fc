"""The manual against the code."""

import re
import sys

import pytest
from helpers import ROOT, run

import petsc_mpet
from petsc_mpet import gallery
from petsc_mpet._method import CANDIDATES
from petsc_mpet._options import KNOWN

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
REFERENCE = (ROOT / "docs/options.md").read_text()


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code_in, PAGES)), ids=lambda page: page.name)
def test_the_code_runs_without_a_warning_of_ours(page, tmp_path):
    strict = "import warnings, petsc_mpet; warnings.simplefilter('error', petsc_mpet.MPETWarning)"
    program = f"{strict}\n{code_in(page)}\nprint('ran')"
    assert "ran\n" in run(sys.executable, "-c", program, cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2])
def test_the_tutorial_under_mpi(ranks, tmp_path):
    output = run(
        sys.executable, "-c", code_in(ROOT / "docs/tutorial.md"), ranks=ranks, cwd=tmp_path
    )
    assert "networks: coupled, as their Dirichlet boundaries differ" in output


def test_the_reference_lists_every_option_and_name():
    assert sorted(re.findall(r"^\| `(pc_mpet_\w+)`", REFERENCE, re.MULTILINE)) == sorted(KNOWN)
    assert all(f"`{name}`" in REFERENCE for name in petsc_mpet.__all__ + gallery.__all__)


def test_the_reference_lists_every_prefix_and_event():
    source = "".join(path.read_text() for path in ROOT.glob("petsc_mpet/**/*.py"))
    made = re.findall(
        r'(?:make|solver|solver_for_matrix)\(\s*(?:"[\w ]+", )?f?"([\w{}]+_)"', source
    )
    listed = re.findall(r"^\| `mpet_(\w+)`", REFERENCE, re.MULTILINE)
    owner_of = {"{name}coarse_": "long_waves_", "{name}motions_": "displacement_coarse_"}
    owners = [owner_of.get(name, "network_") for name in made]
    assert {x.format(k=0, name=owner) for x, owner in zip(made, owners, strict=True)} == set(listed)
    events = set(re.findall(r'"(MPET(?:SetUp|Apply|Displacement|Pressures)\w*)"', source))
    assert events and all(f"`{event}`" in REFERENCE for event in events)


def test_the_manual_prints_the_table_of_candidates():

    rows = [
        f"| {block * (k == 0)} | {name} | {'any' if limit == float('inf') else limit} |"
        for block, candidates in CANDIDATES.items()
        for k, (name, limit, _) in enumerate(candidates)
    ]
    page = re.sub(r"\| (?=\|)", "|  ", (ROOT / "docs/method.md").read_text())
    assert re.search(".*\n".join(map(re.escape, rows)) + ".*\n\n", page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]
