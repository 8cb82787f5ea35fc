"""Tests of the package's structure: its layers of imports, and what the demos may import."""

import ast
import re

from helpers import ROOT

PACKAGE = ROOT / "petsc_mpet"
# A module may import from the layers listed after its own, but not from its own layer.
LAYERS = [
    {"__init__", "gallery"},
    {"_plugins"},
    {"_setup"},
    {"_method"},
    {"_frontends", "_audit", "_diagnosis", "_krylov", "_solvers"},
    {"_system", "_options"},
    {"_model", "_petsc"},
    {"_report", "_policy", "_kernels"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
MODULES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def test_imports_run_downwards():
    upwards = [
        f"{path} imports {node.module}"
        for path in MODULES
        for node in ast.walk(ast.parse((PACKAGE / path).read_text()))
        if isinstance(node, ast.ImportFrom) and node.level == len(path.parts)
        if DEPTH[node.module] <= DEPTH[path.parts[0].removesuffix(".py")]
    ]
    assert not upwards


def test_only_front_ends_and_the_gallery_import_a_finite_element_library():
    library = re.compile(r"^\s*(from|import) (firedrake|ufl|dolfin|FIAT)", re.MULTILINE)
    homes = {path.parts[0] for path in MODULES if library.search((PACKAGE / path).read_text())}
    assert homes == {"_frontends", "gallery"}


def test_the_top_folder_has_few_files_and_the_manual_lists_its_entries():
    entries = [path for path in PACKAGE.iterdir() if path.name != "__pycache__"]
    assert sum(path.is_file() for path in entries) <= 8
    manual = (ROOT / "docs/explanation/architecture.md").read_text()
    assert all(path.name in manual for path in entries if path.stem not in ("py", "__init__"))


def test_demos_and_benchmarks_use_public_names_only():
    for path in [*ROOT.glob("demos/*.py"), *ROOT.glob("benchmarks/*.py")]:
        assert not re.search(r"(petsc_mpet|gallery)(\.| import )_", path.read_text()), path
