"""Checkpoints in one process. mpi_tests/ kills real runs."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from nlframe.io import archives
from nlframe.study import checkpoint, folder
from tests import corrected_studies
from tests.helpers import DATA, UNIT


class Study:
    """A small study whose output raises after `limit` solves."""

    def __init__(self, sampler, limit=None, **changes):
        self.sampler, self.limit, self.changes, self.solved = sampler, limit, changes, 0

    def total(self, x, u):
        if u.min() < 0:  # Not the made-up, positive field with which a checkpoint tells outputs apart.
            self.solved += 1
            if self.limit is not None and self.solved > self.limit:
                raise RuntimeError("stop")
        return u.sum()

    def run(self, path=None, **arguments):
        data = {"coefficient": lambda x, xi: np.exp(0.3 * xi[0] * x[:, 0] + 0.2 * xi[1]), "source": -1.0}
        data |= {"variables": [stats.norm(), stats.uniform(-1, 2)], "kernel": nl.ConstantKernel(0.5)}
        data |= {"initial": -1.0} if "times" in arguments else {}
        arguments = {"outputs": {"total": self.total}, "rtol": 1e-12} | arguments
        return nl.solve(
            nl.Problem(UNIT, **data | self.changes), nl.Meshfree(0.2), self.sampler, checkpoint=path, **arguments
        )


def assert_same(first, second, flows=True):
    if flows:
        np.testing.assert_allclose(first.flows["rest"].values, second.flows["rest"].values, atol=1e-9)
    for name in ("mean", "std", "nodes", "weights"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=1e-10)
    np.testing.assert_allclose(first.outputs["total"].values, second.outputs["total"].values, atol=1e-9)
    assert first.error == second.error or first.error.std == pytest.approx(second.error.std, rel=1e-4)


def contents(path):
    return {file.name: file.read_bytes() for file in Path(path).iterdir()}


@pytest.mark.parametrize(
    ("sampler", "arguments"),
    [
        (nl.SparseGrid(3), {}),
        (nl.SparseGrid(3), {"surrogate": True}),
        (nl.TensorGrid(4), {"times": [0.1, 0.2], "time_step": 0.05}),
        (nl.MonteCarlo(30), {}),
        (nl.QuasiMonteCarlo(32), {}),
        (nl.AdaptiveSparseGrid(1e-5), {}),
    ],
)
@pytest.mark.parametrize("interval", [0, 1])
def test_an_interrupted_run_resumes_without_repeating_a_node(sampler, arguments, interval, monkeypatch):
    monkeypatch.setattr(checkpoint, "_INTERVAL", interval)
    whole, per_node = Study(sampler).run(**arguments), len(arguments.get("times", [0]))
    for _ in range(2):
        with pytest.raises(nl.SolveError, match="stop"):
            Study(sampler, 6).run("saved", **arguments)
    for expected in (12 // per_node, len(whole.nodes)):
        study = Study(sampler)
        resumed = study.run("saved", **arguments)
        assert (resumed.statistics["resumed"], study.solved) == (expected, (len(whole.nodes) - expected) * per_node)
        assert_same(resumed, whole)
    if "surrogate" in arguments:
        np.testing.assert_allclose(resumed([0.3, 0.4]), whole([0.3, 0.4]), atol=1e-10)


def test_more_draws_and_a_tighter_tolerance_reuse_what_is_done():
    for first, second in (
        (nl.MonteCarlo(20), nl.MonteCarlo(50)),
        (nl.AdaptiveSparseGrid(1e-2), nl.AdaptiveSparseGrid(1e-5)),
    ):
        path = type(first).__name__
        Study(first).run(path)
        more = Study(second).run(path)
        assert more.statistics["resumed"] >= (20 if path == "MonteCarlo" else 9)
        assert_same(more, Study(second).run())
        assert_same(Study(first).run(path), Study(first).run())


@pytest.mark.parametrize(
    ("study", "arguments", "named"),
    [
        (Study(nl.MonteCarlo(20), source=-1.000001), {}, "source"),
        (Study(nl.MonteCarlo(20), source=lambda x, xi: -1 - (xi[0] > 1.2)), {}, "source"),
        (
            Study(nl.MonteCarlo(20), coefficient=lambda x, xi: np.exp(0.3 * xi[0] * x[:, 1] + 0.2 * xi[1])),
            {},
            "coefficient",
        ),
        (Study(nl.MonteCarlo(20), boundary=1e-9), {}, "boundary data"),
        (Study(nl.MonteCarlo(20), kernel=nl.ConicalKernel(0.5)), {}, "kernel"),
        (Study(nl.MonteCarlo(20), variables=[stats.norm(0, 1.1), stats.uniform(-1, 2)]), {}, "variables"),
        (Study(nl.MonteCarlo(20, seed=1)), {}, "sampler"),
        (Study(nl.SparseGrid(2)), {}, "sampler"),
        (Study(nl.MonteCarlo(20)), {"outputs": {"total": lambda x, u: 2 * u.sum()}}, "outputs"),
        (Study(nl.MonteCarlo(20)), {"rtol": 1e-13}, "rtol"),
        (Study(nl.MonteCarlo(20)), {"times": [1]}, "times"),
    ],
)
def test_another_study_is_refused_and_the_folder_left_alone(study, arguments, named):
    Study(nl.MonteCarlo(20)).run("saved")
    before = contents("saved")
    with pytest.raises(nl.InputError, match=f"different study: it differs in the .*{named}"):
        study.run("saved", **arguments)
    assert contents("saved") == before


def test_a_live_runs_checkpoint_is_refused(monkeypatch):
    monkeypatch.setattr(folder, "_PATIENCE", 0.1)
    with folder.locked(Path("saved")), pytest.raises(nl.InputError, match="in use by a live run"):
        Study(nl.SparseGrid(1)).run("saved")


@pytest.mark.parametrize("damage", ["cut", "flip", "empty"])
def test_a_damaged_piece_is_reported_and_recomputed(damage):
    Study(nl.MonteCarlo(10)).run("saved")
    first = set(Path("saved").iterdir())
    whole = Study(nl.MonteCarlo(25)).run("saved")
    (piece,) = set(Path("saved").iterdir()) - first
    data = bytearray(piece.read_bytes())
    data[data.index(b"sums.npy") + 500] ^= 1
    piece.write_bytes({"cut": data[: len(data) // 2], "flip": data, "empty": b""}[damage])
    with pytest.warns(nl.NlframeWarning, match=f"damaged.*{piece.name}"):
        again = Study(nl.MonteCarlo(25)).run("saved")
    assert again.statistics["resumed"] == 10
    assert_same(again, whole)


def test_a_full_disk_stops_the_run_and_keeps_the_last_save(monkeypatch):
    write, saves = archives.write_archive, []

    def filling(path, *arguments):
        write(path, *arguments)
        saves.append(path)
        if len(saves) > 3:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(nl.InputError, match="No space left"):
        patch.setattr(checkpoint.Checkpoint, "due", lambda self: True)
        patch.setattr(archives, "write_archive", filling)
        Study(nl.SparseGrid(3)).run("saved")
    assert len(contents("saved")) == 2
    resumed = Study(nl.SparseGrid(3)).run("saved")
    assert resumed.statistics["resumed"] == 3
    assert_same(resumed, Study(nl.SparseGrid(3)).run())


@pytest.mark.parametrize(("name", "surrogate"), [("moments", False), ("solutions", True)])
def test_stored_checkpoints_of_version_1_resume(name, surrogate):
    shutil.copytree(DATA / f"checkpoint-v1-{name}", "saved")
    resumed = Study(nl.SparseGrid(3)).run("saved", surrogate=surrogate)
    assert resumed.statistics["resumed"] == 12
    assert_same(resumed, Study(nl.SparseGrid(3)).run(), flows=surrogate)
    if not surrogate:
        with pytest.warns(nl.NlframeWarning, match="12 of the nodes come from a checkpoint of version 1"):
            flow = resumed.flows["rest"]
        assert np.isnan([flow.mean, flow.std, flow.quantile(0.5), flow.exceedance(0)]).all()


@pytest.mark.parametrize(
    ("name", "correction"),
    [("lognormal", "wrong limit"), ("layers", "each axis"), ("pulses", "pulses"), ("contrast", "offset")]
    + [("random_pulses", "pulses"), ("swapped", "named for"), ("instances", "read whole")],
)
def test_a_wrong_checkpoint_of_version_1_names_its_correction_and_is_left_alone(name, correction):
    shutil.copytree(DATA / f"checkpoint-v1-{name}", "saved")
    with pytest.raises(nl.InputError, match=f"since been corrected: .*{correction}"):
        getattr(corrected_studies, name)(checkpoint="saved")
    assert contents("saved") == contents(DATA / f"checkpoint-v1-{name}") | {"lock": b""}


@pytest.mark.parametrize("name", ["wave", "offset"])
def test_a_right_checkpoint_of_version_1_is_not_taken_for_a_wrong_one(name):
    shutil.copytree(DATA / f"checkpoint-v1-{name}", "saved")
    resumed, fresh = (getattr(corrected_studies, name)(checkpoint=path) for path in ("saved", None))
    assert resumed.statistics["resumed"] == 2
    np.testing.assert_allclose(resumed.std, fresh.std, atol=1e-3 * fresh.std.max())


def test_a_checkpoint_of_version_2_is_refused_only_if_its_contrast_hid_an_error():
    shutil.copytree(DATA / "checkpoint-v2-core", "wrong")
    with pytest.raises(nl.InputError, match="since been corrected: .*contrast"):
        corrected_studies.core(checkpoint="wrong")
    assert contents("wrong") == contents(DATA / "checkpoint-v2-core") | {"lock": b""}
    shutil.copytree(DATA / "checkpoint-v2-shell", "right")
    assert corrected_studies.core(1e-4, checkpoint="right").statistics["resumed"] == 2


def test_a_later_version_is_refused():
    Path("saved").mkdir()
    archives.write_archive(Path("saved/piece-a-1-0.npz"), "checkpoint", 99, {})
    with pytest.raises(nl.InputError, match="format version 99"):
        Study(nl.SparseGrid(1)).run("saved")
