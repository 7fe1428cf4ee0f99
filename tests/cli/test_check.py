"""`jaxbridge check`: its verdicts, and that its trials tell a right answer from a wrong one."""

import itertools
from unittest.mock import Mock

import jax
import pytest

from jaxbridge.cli import check
from jaxbridge.cli.inference_trials import inference_checks
from jaxbridge.cli.trials import Check, trials
from jaxbridge.core.optional import require
from jaxbridge.core.platforms import default_device

NAMES = [found.name for found in inference_checks([])]


def only(monkeypatch, samplers=(), others=()):
    monkeypatch.setattr(check, "trials", lambda: samplers)
    monkeypatch.setattr(check, "inference_checks", lambda _: others)


def test_a_right_law_passes_and_a_wrong_one_fails(command, monkeypatch):
    right = trials(num_steps=20)[0]
    wrong = right._replace(law=right.law._replace(deviation=1.08 * right.law.deviation))
    monkeypatch.setattr(check, "_job", lambda _: right.as_check(1000, jax.devices()))
    for chosen, code, word in [([right], 0, "Every law is right"), ([right, wrong], 1, "WRONG")]:
        only(monkeypatch, chosen)
        found, report, _ = command("check")
        assert found == code and word in report


@pytest.mark.parametrize(
    ("run", "code", "words"),
    [
        (itertools.count().__next__, 1, "NOT REPEATABLE"),
        (lambda: float("nan"), 1, "WRONG"),
        (Mock(side_effect=NotImplementedError("No such kernel")), 1, "FAILED: No such kernel"),
        (lambda: require("This", "no_such_library"), 0, "skipped: This needs no-such-library"),
    ],
)
def test_the_other_checks_go_on_on_the_device_after_any_verdict(
    command, monkeypatch, run, code, words
):
    places = []
    last = Check("B", "", lambda: places.append(default_device()), lambda _: (0, 1))
    only(monkeypatch, others=[Check("A", "", run, lambda value: (value, 1))])
    monkeypatch.setattr(check, "_job", lambda _: last)
    found, report, _ = command("check")
    assert found == code and words in report and places == jax.devices()[:1] * 2


def passes_but_not_if_off(chosen, factor):
    result = chosen.run()
    miss, allowed = chosen.miss(result)
    assert miss <= allowed and check._are_equal(result, chosen.run())
    leaves, tree = jax.tree.flatten(result)
    for number, leaf in enumerate(leaves):
        off = [*leaves[:number], leaf * factor, *leaves[number + 1 :]]
        miss, allowed = chosen.miss(tree.unflatten(off))
        assert miss > allowed


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_inference(name):
    passes_but_not_if_off(inference_checks(jax.devices()[:1])[NAMES.index(name)], 1.08)


def test_the_job():
    passes_but_not_if_off(check._job("float32"), 1.02)
