import numpy as np
import pytest
from cases import ou_series

import jaxbridge as jb
from jaxbridge.inference.tables import format_rows


def test_a_tight_interval_is_printed_with_the_digits_of_its_error(key, float64):
    data = jb.Observations(np.arange(400), 12.345 + 1e-3 * ou_series(1.0, 0.0, 1.0, 400))
    fit = jb.fit(key, jb.models.OrnsteinUhlenbeck(1.0, 12.345, 1e-3), data)
    row = next(line for line in fit.summary().splitlines() if line.startswith("mu "))
    estimate, error, *interval = map(float, row.split()[1:])
    assert error < 1e-4
    expected = [fit.params["mu"], *fit.confidence_intervals()["mu"]]
    assert [estimate, *interval] == pytest.approx(expected, abs=error / 20)


def test_long_numbers_stay_apart_and_loose_ones_short():
    rows = [("a", -5000000.123456, 1e-5), ("b", 1 / 3, 0.1)]
    lines = format_rows("name", ["estimate", "std. error"], rows).splitlines()
    assert [line.split()[1] for line in lines[1:]] == ["-5000000.123456", "0.33333"]


def test_a_line_break_in_a_label_is_escaped(command, tmp_path):
    states = np.random.default_rng(0).choice(["well", '"ill\nforged"'], 60).repeat(3)
    rows = "".join(f"{time},{state}\n" for time, state in enumerate(states))
    (tmp_path / "visits.csv").write_text("time,state\n" + rows)
    code, output, notes = command("fit", "visits.csv", "--model", "chain")
    assert code == 0 and r"ill\nforged" in output
    assert "ill\nforged" not in output + notes
