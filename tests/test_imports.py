"""Imports point down, and no modules import each other in a circle. The source is read, not run."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "qmmr_torch"

# From the bottom up. A part may import itself and the parts before it.
LAYERS = (
    "errors", "files", "tuned", "data", "policies", "data.collection", "scores", "results", "observers", "levels",
    "population", "networks", "encoding", "discriminators", "solvers", "models", "critics", "baselines", "checks",
    "estimator", "monitoring", "fitting", "evaluation", "comparison", "risk", "benchmark", "callbacks", "cli",
)  # fmt: skip
# Imports inside a function that may point up, so that a result can plot itself.
LATE = {("results.result", "monitoring.plotting")}
MATHEMATICS = ("tuned", "levels", "population", "discriminators", "solvers", "critics", "checks", "estimator")
MATHEMATICS += ("networks", "encoding", "models")
FRAMEWORKS = {"hydra", "omegaconf", "tensorboard", "gymnasium", "matplotlib"}

MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imported(node, late=False):
    """Each imported name in full, and whether the import lies inside a function. Those for types count too."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, late) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        yield from ((f"{node.module}.{alias.name}", late) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported(child, late or isinstance(node, ast.FunctionDef))


def home(name):
    """The module of this package that holds a name, if any does."""
    package, _, name = name.partition(".")
    while name and name not in MODULES:
        name = name.rpartition(".")[0]
    return name if package == PACKAGE.name else ""


NAMES = {module: set(imported(ast.parse(path.read_text(encoding="utf-8")))) for module, path in MODULES.items()}
EDGES = {(module, home(name), late) for module, names in NAMES.items() for name, late in names if home(name)}
CHECKED = {(one, other) for one, other, late in EDGES if one != other and not (late and (one, other) in LATE)}


def part(module):
    return module if module in LAYERS else module.partition(".")[0]


def test_imports_point_down():
    assert set(map(part, MODULES)) <= set(LAYERS)
    assert not {(one, other) for one, other in CHECKED if LAYERS.index(part(one)) < LAYERS.index(part(other))}


def test_no_modules_form_a_circle():
    graph = {module: [other for one, other in CHECKED if one == module] for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)  # a CycleError names the circle


def test_each_permitted_late_import_is_used():
    assert not LATE - {(one, other) for one, other, late in EDGES if late}


def test_the_mathematics_knows_no_framework():
    found = {(module, part(name)) for module in MODULES if part(module) in MATHEMATICS for name, _ in NAMES[module]}
    assert not {(module, name) for module, name in found if name in FRAMEWORKS}


def test_at_most_seven_modules_lie_loose():
    assert len([path for path in PACKAGE.glob("*.py") if path.stem != "__init__"]) <= 7
