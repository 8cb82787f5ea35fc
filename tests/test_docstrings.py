"""Every public name has a complete numpy-style docstring, and its examples run."""

import doctest
import inspect
import re
from importlib.util import find_spec
from operator import attrgetter

import pytest

import petsc_mpet
from petsc_mpet import gallery

NAMES = [
    *petsc_mpet.__all__,
    *(f"gallery.{name}" for name in gallery.__all__),
    "gallery.Problem.solver",
    "gallery.Problem.advance",
]
# These raise no `MPETError`, or are exceptions themselves.
WITHOUT_RAISES = {
    *("MPETError", "MPETWarning", "gallery.perfusion", "gallery.reservoir", "gallery.shell_mesh"),
    *("gallery.Problem", "gallery.Problem.solver", "gallery.Problem.advance"),
}
# Each of these examples compiles forms of its own. Most others share `gallery.square`'s.
SLOW = {
    *("gallery.brain", "gallery.cardiac", "gallery.footing", "gallery.head", "gallery.heart"),
    *("gallery.mpt", "gallery.perfusion", "gallery.reservoir", "gallery.well"),
}


def documented(name):
    return attrgetter(name)(petsc_mpet)


def sections(name):
    """Return the text of each section of a name's own docstring, by the section's title."""
    parts = re.split(
        r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(documented(name).__doc__), flags=re.M
    )
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def arguments(name):
    thing = documented(name)
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    return [x for x in inspect.signature(thing).parameters if x != "self"]


@pytest.mark.parametrize("name", NAMES)
def test_the_docstring_has_every_section_that_applies(name):
    thing, required = documented(name), {"Examples"}
    if arguments(name):
        required.add("Parameters")
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None:
        required.add("Returns")
    if name not in WITHOUT_RAISES:
        required.add("Raises")
    found = sections(name)
    assert required <= found.keys()
    assert ">>> " in found["Examples"]


@pytest.mark.parametrize("name", NAMES)
def test_the_parameters_section_lists_exactly_the_arguments(name):
    headings = re.findall(r"^(\S[^:\n]*)", sections(name).get("Parameters", ""), re.M)
    listed = [word for heading in headings for word in re.findall(r"\w+", heading)]
    assert sorted(listed) == sorted(arguments(name))


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in [*NAMES, "gallery"]],
)
def test_the_examples_run(name):
    """Each docstring starts from an empty namespace, so it has to import all that it uses."""
    test = doctest.DocTestParser().get_doctest(documented(name).__doc__, {}, name, None, 0)
    source = "".join(example.source for example in test.examples)
    for library in re.findall(r"^(?:from|import) (dolfinx?)\b", source, re.M):
        if find_spec(library) is None:
            pytest.skip(f"the example needs {library}")
    output = []
    result = doctest.DocTestRunner(verbose=False).run(test, out=output.append)
    assert result.attempted and not result.failed, "".join(output)
