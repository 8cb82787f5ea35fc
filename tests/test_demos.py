"""The demos, run as a user runs them."""

import csv
import os
import re
import runpy
import struct
import subprocess
import sys

import firedrake as fd
import pytest
from helpers import ROOT, run

from petsc_mpet import gallery


@pytest.fixture
def demo(tmp_path):
    def run_demo(name, options="", ranks=1):
        script = ROOT / "demos" / f"{name}.py"
        return run(sys.executable, script, *options.split(), ranks=ranks, cwd=tmp_path)

    return run_demo


def counts(output):
    found = [int(count) for count in re.findall(r"(\d+) iterations", output)]
    assert found
    return found


@pytest.mark.sweep("1")
@pytest.mark.parametrize("ranks", [1, 2])
def test_footing(demo, tmp_path, ranks):
    asked = "-ksp_monitor -ksp_view -log_view -options_left -citations"
    output = demo("footing", f"-n 4 {asked} -pc_mpet_dt 0.1 -mpet_network_pc_type hypre", ranks)
    assert len(counts(output)) == 5 and max(counts(output)) <= 30
    for expected in "KSP Residual norm", "P, from the parameters", "Piersanti", "no unused options":
        assert expected in output
    assert re.search(r"^MPETSetUp +1 ", output, re.MULTILINE)
    assert {"footing.pvd", "footing.png"} <= {x.name for x in (tmp_path / "output").iterdir()}


@pytest.mark.slow
def test_help(demo):
    assert "-exchange" in demo("footing", "--help")
    assert "-ksp_monitor" in demo("without_firedrake", "-help")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("cardiac", 12), ("perfusion", 40)])
def test_pressure_only(demo, name, limit):
    assert max(counts(demo(name, "-n 6"))) <= limit


@pytest.mark.slow
def test_well(demo, tmp_path):
    assert max(counts(demo("well", "-n 4 -steps 2"))) <= 45
    assert {"well.pvd", "well.png"} <= {x.name for x in (tmp_path / "output").iterdir()}


@pytest.mark.slow
def test_reservoir(demo, tmp_path):
    assert max(counts(demo("reservoir", "-refinement 3 -steps 2 -dip -1e1"))) <= 45
    assert {"reservoir.pvd", "reservoir.png"} <= {x.name for x in (tmp_path / "output").iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_heart(demo, tmp_path, ranks):
    assert max(counts(demo("heart", "-refinement 2 -steps 3", ranks))) <= 60
    assert {"heart.pvd", "heart.png"} <= {x.name for x in (tmp_path / "output").iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_head(demo, tmp_path, ranks):
    output = demo("head", "-n 4 -steps 3", ranks)
    assert max(counts(output)) <= 35 and float(re.search(r"differ by (\S+)", output)[1]) < 1e-6
    assert {"fluid.pvd", "tissue.pvd", "head.png"} <= {
        x.name for x in (tmp_path / "output").iterdir()
    }


@pytest.mark.slow
def test_inversion(demo, tmp_path):
    output = demo("inversion", "-n 6 -steps 2 -iterations 8")
    order, misfit = re.search(r"order (\S+)\n.* fallen to (\S+)", output, re.DOTALL).groups()
    assert float(order) > 1.9 and float(misfit) < 0.1
    assert (tmp_path / "output/inversion.png").exists()


@pytest.mark.slow
def test_drop_in(demo):
    assert float(demo("drop_in", "-n 16").split()[-1]) < 1e-6


@pytest.mark.sweep("1")
@pytest.mark.parametrize("ranks", [1, 2])
def test_without_firedrake(demo, ranks):
    output = demo("without_firedrake", "-n 200", ranks)
    assert max(counts(output)) <= 45 and float(output.split()[-1]) < 1e-6


def gmsh_text(scale=1, keep=lambda element: True):
    """Return the shell as a Gmsh file whose surfaces are tagged 7 and 8."""
    mesh = gallery.shell_mesh(1)
    points, cells = mesh.coordinates.dat.data_ro, mesh.coordinates.cell_node_map().values
    radius = (points**2).sum(axis=1) ** 0.5
    elements = [f"4 2 9 9 {' '.join(map(str, cell + 1))}" for cell in cells]
    for tag, surface in (7, radius > 99), (8, radius < 31):
        faces = [cell[surface[cell]] for cell in cells if surface[cell].sum() == 3]
        elements += [f"2 2 {tag} {tag} {' '.join(map(str, face + 1))}" for face in faces]

    def section(name, lines):
        numbered = [f"{i} {line}" for i, line in enumerate(lines, start=1)]
        return "\n".join([f"${name}", str(len(lines)), *numbered, f"$End{name}\n"])

    nodes = section("Nodes", [" ".join(map(str, scale * point)) for point in points])
    header = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    return header + nodes + section("Elements", list(filter(keep, elements)))


def one_tetrahedron(order):
    """Return a binary Gmsh file with one tetrahedron of volume 36, of the first or second order."""
    points = [(0, 0, 0), (6, 0, 0), (0, 6, 0), (0, 0, 6)]
    if order == 2:
        points += [(3, 0, 0), (3, 3, 0), (0, 3, 0), (0, 0, 3), (0, 3, 3), (3, 0, 3)]
    nodes = b"".join(struct.pack("=i3d", i, *x) for i, x in enumerate(points, start=1))
    element = [{1: 4, 2: 11}[order], 1, 2, 1, 9, 9, *range(1, len(points) + 1)]
    return (
        b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n" % struct.pack("=i", 1)
        + b"$Nodes\n%d\n%b\n$EndNodes\n" % (len(points), nodes)
        + b"$Elements\n1\n%b\n$EndElements\n" % struct.pack(f"={len(element)}i", *element)
    )


def test_a_binary_gmsh_file_is_read(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "demos")
    from _gmsh import read_mesh

    (tmp_path / "cell.msh").write_bytes(one_tetrahedron(order=1))
    mesh = read_mesh(str(tmp_path / "cell.msh"), "cm")
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(36_000)


@pytest.mark.slow
def test_brain_on_a_gmsh_mesh_in_metres_with_windows_line_ends_and_a_bom(demo, tmp_path):
    (tmp_path / "mm.msh").write_text(gmsh_text())
    # As Notepad might save them.
    (tmp_path / "m.MSH").write_text(gmsh_text(1e-3).replace("\n", "\r\n\r\n"), encoding="utf-8-sig")
    (tmp_path / "unit.txt").write_text("# Länge\r\n\r\n-UNIT m", encoding="utf-8-sig")
    tags = "-skull 7 -ventricles 8 -steps 2"
    spellings = "--mesh mm.msh", "-mesh=m.MSH -options_file unit.txt"
    outputs = [demo("brain", f"{spelling} {tags}") for spelling in spellings]
    assert max(counts(outputs[0])) <= 45 and (tmp_path / "output/brain.png").exists()
    largest = [re.findall(r"displacement (\S+) mm", output) for output in outputs]
    assert len(largest[0]) == 2 and largest[0] == largest[1]


TAGS = "-skull 7 -ventricles 8"
MISTAKES = {
    "stray word": ("-ventricles 2 3", None, "3 does not belong to any flag"),
    "flag twice": ("-ventricles 2 -ventricles 3", None, "-ventricles is given twice"),
    "not a number": ("-steps many", None, "-steps many: expected a value like 8"),
    "no file": ("-mesh absent.msh", None, "absent.msh: No such file"),
    "mistyped flag": ("-stpes 3", None, "Did you mean -steps"),
    "tag twice": ("-skull 7,8 -ventricles 8", gmsh_text, "8 is given twice"),
    "unknown tag": ("", gmsh_text, "boundary tags, [7, 8]"),
    "untagged": (TAGS, lambda: gmsh_text().replace("2 2 7 7", "2 2 9 9", 1), "the tags [9]"),
    "surface": (TAGS, lambda: gmsh_text(keep=lambda x: x[0] == "2"), "no volume cells"),
    "cut": (TAGS, lambda: gmsh_text()[:-999], "cut short"),
    "second order": (TAGS, lambda: one_tetrahedron(order=2), "second order"),
    "empty": (TAGS, lambda: "", "the file is empty"),
    "UTF-16": (TAGS, lambda: gmsh_text().encode("utf-16"), "not UTF-8"),
    "UTF-16 without a BOM": (TAGS, lambda: gmsh_text().encode("utf-16-le"), "not UTF-8"),
    "small letters": (
        TAGS,
        lambda: gmsh_text().replace("Nodes", "nodes"),
        "expecting $Nodes, not $nodes",
    ),
    "metres": (TAGS, lambda: gmsh_text(1e-3), "seems to be in metres"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_the_brain_demo_refuses_in_one_line(tmp_path, monkeypatch, name):
    flags, make_file, words = MISTAKES[name]
    if make_file:
        content = make_file()
        (tmp_path / "head.msh").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "demos")
    monkeypatch.setattr(
        sys, "argv", ["brain.py", *(flags + " -mesh head.msh" * bool(make_file)).split()]
    )
    with pytest.raises(SystemExit) as caught:
        runpy.run_path(ROOT / "demos/brain.py")
    (line,) = caught.value.code.splitlines()
    assert words in line


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "content", "words"),
    [
        ("-options_file", "-steps 2".encode("utf-16"), "not UTF-8"),
        ("-options_file", b"-skull 1, 2", "line 1: extra token 2"),
        ("-mesh", one_tetrahedron(order=1)[:-30], "cut short"),
    ],
    ids=["UTF-16", "malformed options", "truncated mesh"],
)
def test_a_bad_file_stops_both_ranks_with_one_message(tmp_path, flag, content, words):
    (tmp_path / "bad.msh").write_bytes(content)
    command = ["mpiexec", "-n", "2", sys.executable, ROOT / "demos/brain.py", flag, "bad.msh"]
    done = subprocess.run(
        command, cwd=tmp_path, env=dict(os.environ), capture_output=True, text=True, timeout=300
    )
    assert done.returncode != 0 and done.stderr.count(words) == 1


@pytest.fixture
def table(demo, tmp_path):
    def run_and_read(name, options="", suffix=""):
        demo(name, options)
        stem = tmp_path / "output" / (name + suffix)
        assert stem.with_suffix(".png").exists()
        rows = csv.DictReader(stem.with_suffix(".csv").read_text().splitlines())
        return [{key: float(value) for key, value in row.items()} for row in rows]

    return run_and_read


@pytest.mark.slow
def test_the_papers_naive_table(table):
    rows = [row for row in table("paper_naive") if row["K2"] == 1]
    assert len(rows) == 4 and all(row["naive"] >= 8 * row["congruence"] for row in rows)


@pytest.mark.slow
def test_the_papers_robustness_figures(table):
    assert max(row["iterations"] for row in table("paper_robustness", suffix="_s0")) <= 50


@pytest.mark.slow
def test_the_papers_footing_table(table):
    # The smallest of the published counts; they hardly depend on the mesh.
    assert max(row["ours"] for row in table("paper_footing", "-n 4")) <= 87


@pytest.mark.slow
def test_the_vector_laplacian_explains_the_papers_footing_counts(table):
    for row in table("paper_footing", "-laplacian"):
        assert row["ours"] == pytest.approx(row["published"], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "robust", "frail"),
    [
        ("paper_mpt", "", "congruence", "naive"),
        ("paper_spectrum", "-n 4", "congruence", "naive"),
        ("paper_storage", "-n 16", "kept", "left out"),
    ],
)
def test_the_papers_comparisons(table, name, options, robust, frail):
    rows = table(name, options)
    assert max(row[frail] for row in rows) > 10 * max(row[robust] for row in rows)
