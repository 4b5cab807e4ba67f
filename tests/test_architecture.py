"""Imports point downwards, have no cycle, and third-party engines sit behind one door each."""

import ast
import graphlib

import nlframe as nl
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


def test_every_export_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in nl.__all__ if f"`{name}" not in reference or not getattr(nl, name).__doc__] == []
