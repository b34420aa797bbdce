"""Who may import whom, and whose private names they may read. docs/architecture.md has the rules."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import nuvcontrol

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT / folder).with_suffix("").parts): path
    for folder, package in (("controllers", "nuvcontrol"), ("envs", "nuvgym"), ("replays", "nuvlab"))
    for path in (ROOT / folder / package).rglob("*.py")
}
TREES = {name.removesuffix(".__init__"): ast.parse(path.read_bytes()) for name, path in FILES.items()}

MAY_IMPORT = {
    "nuvcontrol.modelling": ("nuvcontrol.arrays",),
    "nuvcontrol.solver": ("nuvcontrol.arrays", "nuvcontrol.waiting", "nuvcontrol.modelling"),
    "nuvcontrol.control": (
        "nuvcontrol.arrays",
        "nuvcontrol.files",
        "nuvcontrol.modelling",
        "nuvcontrol.solver",
    ),
    "nuvcontrol.identification": (
        "nuvcontrol.arrays",
        "nuvcontrol.files",
        "nuvcontrol.modelling",
        "nuvcontrol.solver",
    ),
    "nuvcontrol": (),
    "nuvgym": ("nuvcontrol",),
    "nuvlab": ("nuvcontrol", "nuvgym"),
}


def inside(module, *packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def running(node):
    """Yield the nodes of a tree, but not those that only a type checker sees."""
    yield node
    if not (isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")):
        for child in ast.iter_child_nodes(node):
            yield from running(child)


def imports(module, walk=running):
    package = module if f"{module}.__init__" in FILES else module.rpartition(".")[0]
    found = set()
    for node in walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            found |= {name if (name := f"{source}.{alias.name}") in TREES else source for alias in node.names}
    return found & TREES.keys()


IMPORTS = {module: imports(module) for module in TREES}


def test_imports_go_one_way():
    for name in {*MAY_IMPORT, *(name for allowed in MAY_IMPORT.values() for name in allowed)}:
        modules_in(name)
    for module, imported in IMPORTS.items():
        room = next(room for room in MAY_IMPORT if inside(module, room))
        assert not [name for name in imported if not inside(name, room, *MAY_IMPORT[room])], module


def test_only_nuvcontrol_enters_the_solver():
    users = {module for module in TREES if any(inside(name, "nuvcontrol.solver") for name in IMPORTS[module])}
    assert "nuvcontrol.control.mpc" in users
    assert all(inside(module, "nuvcontrol") for module in users)


def modules_in(package):
    """A rule about a package that has been renamed must fail, and not hold for want of modules."""
    found = {module for module in TREES if inside(module, package)}
    assert found, f"there is no {package}"
    return found


def test_the_papers_method_does_without_the_search():
    search = modules_in("nuvcontrol.solver.mip") - modules_in("nuvcontrol.solver.mip.disjunctions")
    for module in modules_in("nuvcontrol.solver.reweighted"):
        assert not IMPORTS[module] & search, module


def test_the_modules_of_the_first_release_can_still_be_imported():
    for name in ["plan.Plan", "priors.Box", "problem.Problem", "system.LinearSystem", "policies.NUVPolicy"]:
        module, member = name.split(".")
        assert getattr(import_module(f"nuvcontrol.{module}"), member) is getattr(nuvcontrol, member)


def test_there_is_no_import_circle():
    """Imports inside functions count, and so do those for type checking alone."""
    TopologicalSorter({module: imports(module, ast.walk) for module in TREES}).prepare()


def test_there_is_no_import_circle_among_the_packages_of_nuvlab():
    packages = TopologicalSorter()
    for module in (module for module in TREES if module.startswith("nuvlab.")):
        used = {name.split(".")[1] for name in imports(module, ast.walk) if name.startswith("nuvlab.")}
        packages.add(module.split(".")[1], *used - {module.split(".")[1]})
    packages.prepare()


def private_names(package):
    """Return the private attributes that a package defines, and those that it reads of other objects."""
    defined, read = set(), set()
    for node in (
        node for module, tree in TREES.items() if inside(module, package) for node in ast.walk(tree)
    ):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            (defined if ast.unparse(node.value) in ("self", "cls") else read).add(node.attr)
    return ({name for name in names if re.match("_[a-z]", name)} for names in (defined, read))


@pytest.mark.parametrize(
    ("reader", "owner"), [("nuvgym", "nuvcontrol"), ("nuvlab", "nuvcontrol"), ("nuvlab", "nuvgym")]
)
def test_no_package_reads_anothers_private_attributes(reader, owner):
    (own, read), (theirs, _) = private_names(reader), private_names(owner)
    assert theirs
    assert read & theirs - own <= {"_asdict", "_fields", "_replace"}  # of any named tuple


def test_numbas_private_parts_stay_in_the_backend():
    private = re.compile(r"numba\.(core(?! import event)|cpython|np)|llvmlite|\.overloads")
    users = {name for name, path in FILES.items() if private.search(path.read_text("utf-8"))}
    assert users
    assert users <= modules_in("nuvcontrol.solver.backend")


def test_stepping_an_env_loads_no_numba():
    code = """
import sys, gymnasium as gym, nuvgym
from nuvcontrol import Box, Gaussian, NonlinearSystem, Problem
own = Problem(NonlinearSystem(lambda x, u: x * u, 1, 1), 1, 5, inputs=Box(0, 1), states=Gaussian(0, 1))
for env in *map(gym.make, nuvgym.TASKS.values()), nuvgym.LinearEnv(own):
    env.reset(seed=0)
    env.step(env.action_space.sample())
sys.exit("numba" in sys.modules)"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
