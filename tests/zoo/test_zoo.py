"""A small seeded part of the zoo. `experiments/run_zoo.py` runs the whole of it."""

import dataclasses

import numpy as np
import pytest

import jaxbridge as jb
from zoo.trials import judge

QUICK = {
    "simulate": ["cir", "branching"],
    "forecast": ["cir"],
    "sample_bridges": ["cir"],
    "log_likelihood": ["ou", "cir"],
    "fit": ["ou", "cir"],
}
SLOW = {
    "simulate": ["logit", "queue", "sharp-spring", "walled"],
    "log_likelihood": ["linear", "noisy-spring", "smooth-spring"],
    "fit": ["linear"],
}


def pairs(table, *marks):
    return [pytest.param(name, verb, marks=marks) for verb in table for name in table[verb]]


@pytest.mark.parametrize(("name", "verb"), pairs(QUICK) + pairs(SLOW, pytest.mark.slow))
def test_no_case_is_silently_wrong_and_most_are_right(name, verb):
    verdicts = [judge(name, verb, seed, np.float32) for seed in range(0, 10, 2)]
    assert [verdict for verdict in verdicts if verdict.outcome == "wrong"] == []
    assert sum(verdict.outcome == "right" for verdict in verdicts) >= 4


@pytest.mark.parametrize("verb", ["simulate", "log_likelihood", "fit"])
def test_in_float64(verb):
    assert [judge("ou", verb, seed, np.float64).outcome for seed in (1, 3, 5)] == ["right"] * 3


@pytest.mark.parametrize("verb", ["simulate", "forecast", "sample_bridges", "fit"])
def test_a_verb_whose_noise_is_a_tenth_too_large_is_caught(verb, monkeypatch):
    honest = getattr(jb, verb)

    def biased(key, model, *arguments, **options):
        if verb != "fit":
            model = dataclasses.replace(model, sigma=1.1 * model.sigma)
            return honest(key, model, *arguments, **options)
        result = honest(key, model, *arguments, **options)
        result.params["sigma"] *= 1.1
        return result

    monkeypatch.setattr(jb, verb, biased)
    assert judge("cir", verb, 0, np.float32).outcome == "wrong"


def test_bridges_with_singular_noise():
    verdicts = [judge("spring", "sample_bridges", seed, np.float32) for seed in (0, 2, 4)]
    assert [verdict.outcome for verdict in verdicts] == ["right"] * 3


def test_paths_on_a_changed_clock_are_right_and_a_late_covariate_is_caught(monkeypatch):
    assert judge("clocked-spring", "simulate", 0, np.float32).outcome == "right"
    honest = jb.simulate

    def late(*arguments, covariates, **options):
        return honest(*arguments, covariates={"pace": np.roll(covariates["pace"], 1)}, **options)

    monkeypatch.setattr(jb, "simulate", late)
    assert judge("clocked-spring", "simulate", 0, np.float32).outcome == "wrong"
