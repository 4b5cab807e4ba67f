"""The examples are tested by their numbers, and every code block of the manual is run."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from scripts.doctables import code_blocks
from tests.helpers import ROOT, read_with_vtk

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_own_kernel():
    table = example("own_kernel")["table"]
    assert table.fitted["error"] > 0.8
    assert table.errors["error"][-1] < 5e-4


def test_own_domain():
    assert example("own_domain")["result"].outputs["peak"].mean == pytest.approx(np.log(2) / 10, rel=5e-3)


@pytest.mark.slow
def test_gmsh_part():
    found = example("gmsh_part")
    result, ceramic = found["result"], found["ceramic"]
    # All heat from the hole crosses the ceramic, where the mean of 1 / a is (1 + 0.25²) / 10.
    heights = np.linspace(0, 1, 21)
    joint = result.interpolate(result.mean, np.column_stack([np.full(21, 1.3), heights])).mean()
    assert joint - 20 == pytest.approx(1000 * 2 * np.pi * 0.22 * 0.7 * 1.0625 / 10, rel=0.025)
    assert ceramic.energy > 0.9
    assert len(read_with_vtk("part.vtu")[0]) == len(found["part"].points)


@pytest.mark.slow
def test_exceedance():
    found = example("exceedance")
    peak, limit = found["peak"], found["LIMIT"]
    # The peak is nearly lognormal, and no point can pass the limit more often than it does.
    width = np.sqrt(np.log1p((peak.std / peak.mean) ** 2))
    score = (np.log(limit / peak.mean) + width**2 / 2) / width
    assert peak.exceedance(limit) == pytest.approx(found["stats"].norm.sf(score), abs=0.02)
    assert 0.9 < found["result"].exceedance(limit).max() / peak.exceedance(limit) < 1.01


def test_flow_cell():
    found = example("flow_cell")
    assert (found["across"], found["along"]) == pytest.approx((1.6, 2.5), rel=5e-3)
    assert np.log(found["result"].flows["xmin"].values).mean() == pytest.approx(0, abs=0.02)


@pytest.mark.slow
def test_transient():
    result = example("transient")["result"]
    totals = result.mean @ result.volumes
    np.testing.assert_allclose(totals, np.pi / 40, rtol=5e-3)
    assert np.ptp(totals) < 1e-13
    assert (np.diff(result.outputs["peak"].mean) < 0).all()


def test_cracked_plate():
    found = example("cracked_plate")
    sound, cracked = (-found[name].flows["ymax"].values for name in ("sound", "cracked"))
    film = found["sound"].nodes[:, 0]
    np.testing.assert_allclose(sound, 180 * 0.2 / (0.12 / 45 + 1 / film), rtol=1e-6)
    # Alone in a plane, a crack that spans 2c across the flux q adds π c² q² / a to the dissipation. Walls add more.
    assert (1 / cracked - 1 / sound > 0.8 * np.pi * 0.055**2 / (45 * 0.2**2 * 180)).all()
    assert (cracked > sound * 0.09 / 0.2).all()  # What passes in straight lines beside it.


@pytest.mark.slow
@pytest.mark.slow
def test_aquifer():
    found = example("aquifer")
    result, wells, chance = found["result"], found["wells"], found["chance"]
    logs = np.log(found["transmissivity"].sample(wells, 500))
    assert len(wells.points) == 12
    np.testing.assert_allclose(logs.mean(axis=0), np.log(wells.data["transmissivity"]), atol=0.03)
    # Around the well the aquifer acts much as a uniform one with the geometric mean, for which Theis has the drawdown.
    r = np.linalg.norm(result.points, axis=1)
    theis = 1000 / (4 * np.pi * 200) * special.exp1(np.maximum(r, 1) ** 2 * 1e-3 / (4 * 200 * 1))
    assert chance[0] @ result.volumes == pytest.approx((theis > found["LIMIT"]) @ result.volumes, rel=0.15)
    assert (chance[1] >= chance[0]).all()


def test_microstructure():
    found = example("microstructure")
    result, scan = found["result"], found["scan"]
    fibres = result.nodes[:, 0]
    polarisation = np.mean(scan == 255) * (fibres - 1) / (fibres + 1) - np.mean(scan == 0)
    np.testing.assert_allclose(
        result.flows["xmin"].values, (1 + polarisation) / (1 - polarisation), rtol=0.03
    )  # Maxwell


@pytest.mark.slow
def test_fractional():
    found = example("fractional")
    uniform, result = found["uniform"], found["result"]
    assert uniform.mean.max() == pytest.approx(2 / np.pi, rel=5e-3)
    # The mean of ∫ f u lies between what the means of a and of 1 / a give, and its spread is below that of 1 / a.
    assert np.exp(-0.125) < (result.mean @ result.volumes) / (uniform.mean @ uniform.volumes) < np.exp(0.125)
    assert 0.5 < result.std.max() / result.mean.max() / np.sqrt(np.expm1(0.25)) < 1


def test_fit():
    found = example("fit")
    assert (abs(found["fit"].x - found["truth"]) < 3 * found["uncertainty"]).all()
    assert found["uncertainty"].max() < 0.1  # A tenth of what was known beforehand.
    # Twice the cost follows a chi-square law with a degree of freedom for each thermometer.
    assert stats.chi2(25).ppf(0.01) < 2 * found["fit"].cost < stats.chi2(25).ppf(0.99)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_blocks_of_a_page_run_in_order(page):
    shutil.copy(ROOT / "examples" / "part.msh", ".")
    names = {}
    for block in code_blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert set(re.findall(r"^```(\w+)", page.read_text(encoding="utf-8"), re.M)) <= {"python", "sh"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_shell_blocks_run():
    """A make target cannot run inside the tests that it started, so make lists its commands. mpi_tests/ runs those."""
    lines = [
        shlex.split(line, comments=True)
        for page in PAGES
        for block in code_blocks(page, "sh")
        for line in block.splitlines()
    ]
    assert ["make", "run"] in lines
    for words in lines:
        command = [*words, "--dry-run"] if words[0] == "make" else [sys.executable, *words[1:]]
        assert words[0] in ("make", "python")
        assert subprocess.run(command, cwd=ROOT, capture_output=True, timeout=100).returncode == 0


def test_the_readme_shows_the_script_that_make_runs():
    assert code_blocks(ROOT / "README.md", "python")[0] in Path(ROOT / "examples" / "square.py").read_text(
        encoding="utf-8"
    )
