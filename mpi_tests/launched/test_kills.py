"""Real runs, killed and resumed."""

import os
import re
import signal
import time
from contextlib import suppress

import numpy as np
import pytest

import nlframe as nl
from mpi_tests.launched import long_study

LAYOUTS = [(1, 1), (2, 1), (2, 2), (3, 1), (3, 3)]


def wait_for_nodes(process, ranks, nodes):
    """The ranks' process ids, once this many nodes are under way. Lines of different ranks can run together."""
    printed = ""
    while printed.count("node") < nodes or len(re.findall(r"process \d+", printed)) < ranks:
        line = process.stdout.readline()
        assert line, printed
        printed += line
    return [int(number) for number in re.findall(r"process (\d+)", printed)]


def send(ids, number):
    for process_id in ids:
        with suppress(ProcessLookupError):
            os.kill(process_id, number)


@pytest.mark.parametrize("trial", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 20))])
def test_killed_at_a_random_moment_and_resumed_on_other_ranks(trial, start, run, tmp_path):
    rng, kind = np.random.default_rng(trial), list(long_study.KINDS)[trial % 4]
    ranks, count = LAYOUTS[trial % 5]
    process = start(ranks, long_study.__file__, kind, "saved", count, 0.004)
    started = int(rng.integers(1, 45))
    ids = wait_for_nodes(process, ranks, started)
    time.sleep(rng.uniform(0, 0.02))
    send(ids, signal.SIGKILL)
    # Half of the runs are resumed by this process, which is quicker than another mpirun.
    other, count = (
        (1, 1)
        if ranks > 1 and trial % 3
        else LAYOUTS[rng.choice([k for k, (n, _) in enumerate(LAYOUTS) if n not in (1, ranks)])]
    )
    assert not list(tmp_path.glob("answer-*"))
    if other == 1:
        answer, result = long_study.figures(kind, checkpoint=tmp_path / "saved")
        resumed = result.statistics["resumed"]
    else:
        status, printed = run(other, long_study.__file__, kind, "saved", count, 0)
        assert status == 0, printed
        *answer, resumed = np.load(next(tmp_path.glob("answer-*")))
    np.testing.assert_allclose(answer, long_study.figures(kind)[0], atol=1e-9)
    assert resumed >= started // (2 if kind == "transient" else 1) - ranks


def test_sigterm_stops_a_multilevel_study_soon_and_it_resumes(start, tmp_path):
    process = start(2, long_study.__file__, "levels", "saved", 1, 0.2)
    send(wait_for_nodes(process, 2, 6)[:1], signal.SIGTERM)
    assert "stopped by SIGTERM" in process.stdout.read()
    assert process.wait(60) == 143
    answer, result = long_study.figures("levels", checkpoint=tmp_path / "saved")
    assert 6 <= result.statistics["resumed"] < 48
    assert len(result.statistics["levels"]) > 1
    np.testing.assert_allclose(answer, long_study.figures("levels")[0], atol=1e-9)


def test_sigterm_saves_and_stops_and_a_live_run_keeps_others_out(start, tmp_path):
    process = start(2, long_study.__file__, "draws", "saved", 1, 0.2)
    ids = wait_for_nodes(process, 2, 1)
    with pytest.raises(nl.InputError, match="live run"):
        long_study.figures("draws", checkpoint=tmp_path / "saved")
    send(ids[:1], signal.SIGTERM)
    printed = process.stdout.read()
    assert process.wait(60) == 143
    assert "stopped by SIGTERM" in printed
    answer, result = long_study.figures("draws", checkpoint=tmp_path / "saved")
    assert printed.count("node") <= result.statistics["resumed"] < 150
    np.testing.assert_allclose(answer, long_study.figures("draws")[0], atol=1e-9)
