"""All features at once, with every sampler, in time, and through stored files."""

import itertools
import shutil

import numpy as np
import pytest

import nlframe as nl
from tests.everything import assert_same, everything
from tests.helpers import DATA

SAMPLERS = [
    (nl.SparseGrid(2), {"surrogate": True}),
    (nl.TensorGrid(3), {"in_time": True}),
    (nl.MonteCarlo(8), {"cloud": True}),
    (nl.QuasiMonteCarlo(16), {}),
    (nl.AdaptiveSparseGrid(1e-2), {"in_time": True}),
]


@pytest.mark.parametrize(("sampler", "arguments"), SAMPLERS)
def test_a_study_balances_and_resumes(sampler, arguments):
    whole = everything(sampler, **arguments)
    assert whole.imbalance < (5e-3 if "cloud" in arguments else 1e-9)
    calls = itertools.count()

    def stop(u):
        if u.max() < 0 and next(calls) == 6:
            raise RuntimeError("stop")

    with pytest.raises(nl.SolveError, match="stop"):
        everything(sampler, watch=stop, checkpoint="saved", **arguments)
    for _ in range(2):
        assert_same(everything(sampler, checkpoint="saved", **arguments), whole)


def test_the_flows_are_what_the_well_and_the_reaction_take():
    def taken(x, u, volumes):
        return 0.5 * u @ (volumes * (abs(x[:, 0] - 0.85) < 0.05))

    result = everything(outputs={"taken": taken})
    entering = sum(flow.values for flow in result.flows.values())
    np.testing.assert_allclose(entering, 3 - result.nodes[:, 1] + result.outputs["taken"].values + 0.056, atol=1e-3)


@pytest.mark.parametrize("change", [{"film": 2.1}, {"well": 0.64}, {"flux": False}])
def test_a_checkpoint_of_another_study_is_refused(change):
    everything(checkpoint="saved")
    with pytest.raises(nl.InputError, match="different study"):
        everything(checkpoint="saved", **change)


def test_the_stored_result_and_checkpoint_open():
    fresh = everything()
    assert_same(nl.load_result(DATA / "result-v3.npz"), fresh)
    shutil.copytree(DATA / "checkpoint-v3-features", "saved")
    solved = []
    assert_same(everything(checkpoint="saved", watch=lambda u: solved.append(u.max() < 0)), fresh)
    assert not any(solved)
