"""The picture of a list or sweep."""

import numpy as np
import pytest

import bsempi
from bsempi._output.plot import draw_cases
from tests.support import hosts, jobs


def drawn(folder, problem, nev, **sections):
    cases = jobs.run(problem, nev, folder, **sections)["cases"]
    stored = {case["name"]: bsempi.load_result(folder / case["name"]) for case in cases}
    return list(stored.values()), draw_cases(stored, [case["swept"] for case in cases]).axes


@hosts.needs_complex
def test_states_converge_with_the_grid_and_the_spectra_lie_on_each_other(tmp_path):
    sweep, spectrum = {"problem.model.grid": [12, 6, 9]}, {"broadening": 0.2, "range": [4, 9], "whole": True}
    stored, (states, spectra) = drawn(
        tmp_path, [{"model": {"name": "hbn", "grid": 6}}], 3, sweep=sweep, spectrum=spectrum
    )
    assert (states.get_xlabel(), len(states.lines)) == ("k-points", 3)
    for state, line in enumerate(states.lines):
        expected = [[grid**2, stored[at].eigenvalues[state]] for grid, at in ((6, 1), (9, 2), (12, 0))]
        np.testing.assert_array_equal(line.get_xydata(), expected)
    peaks = [line.get_ydata().max() for line in spectra.lines]
    assert peaks == pytest.approx([peaks[0]] * 3, rel=0.2)
    assert stored[0].spectrum[1].max() > 3 * stored[1].spectrum[1].max()


@hosts.needs_complex
def test_a_second_swept_key_gets_lines_of_its_own_and_missing_states_are_marked(tmp_path):
    sweep = {"problem.model.grid": [6, 9], "solver.tamm_dancoff": [False, True]}
    stored, (states, spectra) = drawn(tmp_path, [{"model": {"name": "hbn", "grid": 6}}], 1, sweep=sweep)
    lines = [line.get_ydata().tolist() for line in states.lines if len(line.get_ydata())]
    assert lines == [[stored[at].eigenvalues[0], stored[at + 2].eigenvalues[0]] for at in (0, 1)]
    assert "higher states missing" in spectra.get_legend_handles_labels()[1]


def test_unrelated_problems_are_not_joined(tmp_path):
    _, (levels,) = drawn(tmp_path, [{"model": {"name": "gauss", "n": n}} for n in (10, 20)], 2)
    assert (levels.get_xlabel(), len(levels.lines)) == ("case", 0)
