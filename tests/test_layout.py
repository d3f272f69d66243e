"""The rules of the contributor's guide that a program can check."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import baseband_ipfb

ROOT = Path(baseband_ipfb.__file__).parent
FLOORS = [
    *("cli", "plugin", "plots", "jobs", "streams", "products", "channels", "signals"),
    *("runtime", "inverse", "solvers", "opening", "formats", "recording", "bank"),
    *("kernels", "support"),
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imported(path):
    """Yield our modules that a file imports, also within functions and only for typing."""
    package = ".".join(path.parent.relative_to(ROOT.parent).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                name = f"{base}.{alias.name}".partition(".")[2]
                yield from [
                    each for each in (name, name.rpartition(".")[0]) if each in MODULES
                ][:1]


def test_imports_point_down_and_form_no_cycle():
    graph = {name: set(imported(path)) for name, path in MODULES.items()}
    for name, others in graph.items():
        floor, *below = (
            FLOORS.index(each.partition(".")[0]) for each in (name, *others)
        )
        assert floor <= min(below, default=floor), name
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_one_small_module_speaks_to_llvm():
    speaking = [
        name for name, path in MODULES.items() if "llvmlite" in path.read_text()
    ]
    assert speaking == ["kernels.simd.intrinsics"]
    assert len(MODULES[speaking[0]].read_text().splitlines()) < 270


def test_nothing_uses_fftw():
    """Its planner crashes unless all its users in a process share one lock."""
    assert not [
        name
        for name, path in MODULES.items()
        if re.search("import.*fftw|fftwf", path.read_text())
    ]
