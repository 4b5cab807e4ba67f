"""Imports point downwards, have no cycle, and third-party engines sit behind one door each."""

import ast
import graphlib
import re
from collections import defaultdict

from tests.helpers import ROOT

LAYERS = [
    {"version", "errors", "arrays", "checks", "reductions", "functions", "fitting", "compiled", "inheritance"},
    {"io", "parallel"},
    {"domains", "kernels", "samplers"},
    {"coefficients"},
    {"problem", "verification"},
    {"discretization"},
    {"solvers"},
    {"results"},
    {"study"},
    {"__init__", "__main__"},
]
DOORS = {"petsc4py": "solvers", "mpi4py": "parallel", "meshio": "io", "igl": "domains", "numba": "compiled"}
DOORS |= {"manifold3d": "domains", "vtkmodules": "io", "h5py": "io", "netCDF4": "io"}
FILES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "nlframe").rglob("*.py")}


def imports(module):
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (
                f"{node.module}.{a.name}" if f"{node.module}.{a.name}" in FILES else node.module for a in node.names
            )


GRAPH = {module: set(imports(module)) for module in FILES}


def test_no_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) > len(FILES)


def test_imports_point_downwards():
    height = {name: level for level, layer in enumerate(LAYERS) for name in layer}
    for module, imported in GRAPH.items():
        here = module.split(".")[1]
        for name in imported:
            if name.startswith("nlframe"):
                there = name.split(".")[1]
                assert there == here or height[there] < height[here] or height[there] == 0, (module, name)
            assert DOORS.get(name.split(".")[0], here) == here, (module, name)


def private_names(module):
    """The private names that a module defines, and those that it reads from another object or imports."""
    defined, read = set(), set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = ast.unparse(node.value) == "self" and isinstance(node.ctx, ast.Store)
            (defined if is_own else read).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            read.update(alias.name for alias in node.names)
        elif isinstance(node, ast.keyword) and node.arg:
            read.add(node.arg)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            read.add(str(getattr(node.args[1], "value", "")))
    return [{name for name in names if re.fullmatch(r"_[a-zA-Z]\w*", name)} for names in (defined, read)]


def test_no_package_reads_the_private_names_of_another():
    defined, read = defaultdict(set), defaultdict(set)
    for module in FILES:
        package = module.split(".")[1]
        own, used = private_names(module)
        defined[package] |= own
        read[package] |= used
    ours = set().union(*defined.values())
    assert "_model" in read["problem"]
    assert {package: found for package in read if (found := read[package] & ours - defined[package])} == {}
