import json
from pathlib import Path

import pandas as pd
import pytest
from cases import assert_matches, reference_fit
from matplotlib.image import imread

QUICKSTART = Path(__file__).parents[2] / "configs" / "quickstart.toml"
LOGISTIC = """
import math
import jaxbridge as jb

class Growth(jb.Diffusion):
    r: float = jb.positive()
    K: float = jb.positive()
    sigma: float = jb.positive()
    domain = (0.0, math.inf)

    def drift(self, x):
        return self.r * x * (1 - x / self.K)

    def diffusion(self, x):
        return self.sigma * x
"""


def test_federal_funds_rate(command, shared_data):
    code, output, _ = command("fit", shared_data / "FEDFUNDS.csv", "--model", "cir", "--json")
    assert code == 0
    reference = reference_fit(shared_data, "fedfunds_calendar", "cir_exact")
    assert_matches(json.loads(output), reference, 0.1)


@pytest.mark.slow
def test_a_posterior_with_priors_from_a_config(command):
    text = QUICKSTART.read_text().replace('out = "runs/quickstart"', 'method = "bayes"')
    priors = '[priors]\nkappa = { distribution = "uniform", low = 2, high = 2.1 }\n'
    Path("job.toml").write_text(text + priors)
    code, output, notes = command("run", "job.toml", "--json")
    assert code == 0
    assert "Default priors: mu lognormal" in notes
    low, high = json.loads(output)["credible_intervals"]["kappa"]
    assert 2 < low < high < 2.1
    Path("job.toml").write_text(text + priors.replace("2.1", "1"))
    assert "priors.kappa.high must be a finite number above 2" in command("run", "job.toml")[2]


@pytest.mark.slow
def test_paramecium_with_a_model_from_a_file(command, shared_data):
    table = pd.read_csv(shared_data / "gause_paramecium.csv")
    table.query("Species == 'Paramecium aurelia' and Treatment == 'Monoculture'").to_csv(
        "counts.csv", index=False
    )
    Path("growth.py").write_text(LOGISTIC)
    code, output, notes = command("fit", "counts.csv", "--model", "growth.py:Growth", "--json")
    assert code == 0
    assert "dropped 1 of 26 rows" in notes
    assert_matches(
        json.loads(output), reference_fit(shared_data, "gause_aurelia", "logistic_grid"), 0.1
    )


def test_quickstart(command):
    code, output, notes = command("run", QUICKSTART)
    assert code == 0
    assert "Warning" not in notes
    saved = json.loads(Path("runs/quickstart/fit.json").read_text())
    assert saved["format"] == 1
    rows = [line.split() for line in output.splitlines()[3:6]]
    for name, estimate, error, _, _, truth in rows:
        assert abs(float(estimate) - float(truth)) < 3 * float(error)
        assert saved["params"][name] == pytest.approx(float(estimate), rel=1e-4)
    for picture in ("paths", "residuals"):
        assert imread(f"runs/quickstart/{picture}.png")[..., :3].std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv --model ou", "Cannot read absent.csv"),
        ("fit data.csv --model cri", "Choose from ou, cir"),
        ("fit data.csv --model absent.py:Model", "absent.py does not exist"),
        ("fit data.csv --model broken.py:Model", "broken.py, line 2: NameError"),
        ("fit data.csv --model cir", "value 0 at 2020-01-02 is not inside the domain"),
        ("fit data.csv --model ou", "needs more than 3 intervals"),
        ("fit data.csv --model ou --value [bold]x", "no column '[bold]x'"),
        ("fit data.csv --model ou --method magic", "Unknown method"),
        ("fit data.csv --model ou --seed -1", "seed must be"),
        ("fit data.csv", "Missing option"),
        ("run absent.toml", "Cannot read absent.toml"),
    ],
)
def test_bad_input_exits_with_2(command, arguments, message):
    Path("data.csv").write_text("date,rate\n2020-01-01,1\n2020-01-02,0\n2020-01-03,2\n")
    Path("broken.py").write_text("\nundefined\n")
    code, output, notes = command(*arguments.split())
    assert (code, output) == (2, "")
    assert message in notes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_observations", "num_observation", "Did you mean 'num_observations'"),
        ("seed = 0", "seed = 'zero'", "seed must be a whole number"),
        ("format = 1", "format = 2", "reads format 1"),
        ('model = "cir"', "", "'model' is missing"),
        ("kappa", "kapa", "must give kappa, mu, sigma"),
        ("sigma = 0.9", "sigma = -1", "sigma must be positive"),
        ("\n[simulate]", "\n[simulate", "line"),
    ],
)
def test_a_bad_config_exits_with_2(command, old, new, message):
    Path("job.toml").write_text(QUICKSTART.read_text().replace(old, new))
    code, _, notes = command("run", "job.toml")
    assert code == 2
    assert message in notes


def test_a_data_file_is_relative_to_its_config(command):
    Path("jobs").mkdir()
    Path("jobs/rates.csv").write_text("x\n" + "1\n" * 9)
    Path("jobs/job.toml").write_text('model = "ou"\n[data]\nfile = "rates.csv"\ndt = 1\n')
    assert "constant" in command("run", "jobs/job.toml")[2]
