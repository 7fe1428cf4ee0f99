"""Gives each row its rule on the host, so that only the rules that some row needs are compiled."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int

from jaxbridge.core.platforms import sized_up
from jaxbridge.likelihoods.base import GOOD_ERROR
from jaxbridge.likelihoods.quadrature.rules import Column, Mask, Rule, Survey

_MOST_LATTICES, _FEW_LATTICES, _FEW_ROWS = 64, 4, 32  # for one rung
_MOST_PECLET = 2.0  # the drift's work across one cell
_SMALL_BLOCK, _LARGE_BLOCK = 256, 2**17
_MOST_ROWS = 30_000  # whose errors, on a lattice of 128 nodes, usually add up to a good one
_UNSEEN_STIFFNESS = 2**14
_CONVERGING = 1e-3  # the error of a row on a shared lattice, below which more nodes will serve

RUNGS: tuple[Rule, ...] = (
    Rule("short"),
    Rule("shared", 128),
    Rule("moving", 16),
    Rule("moving", 64),
    Rule("shared", 256),
    Rule("moving", 256),
    Rule("shared", 512),
    Rule("moving", 1024),
    Rule("shared", 1024),
)


class Share(NamedTuple):
    """The blocks of one rule. Each is filled with copies of its last row."""

    rule: Rule
    rows: Int[np.ndarray, "_blocks _rows"]
    counts: Bool[np.ndarray, "_blocks _rows"]


def are_even(durations: Column) -> bool:
    return bool(np.ptp(durations) < 1e-9 * np.min(durations))


def rungs_for(durations: Column) -> tuple[Rule, ...]:
    """Those for the rows of these gaps. Very many begin with more nodes, if that costs little."""
    if len(durations) <= _MOST_ROWS or not are_even(durations):
        return RUNGS
    least = Rule("shared", 256 if len(durations) <= 2**4 * _MOST_ROWS else 512)
    rest = (rule for rule in RUNGS[2:] if rule.kind != "shared" or rule.size > least.size)
    return RUNGS[0], least, *rest


def _share(rule: Rule, groups: list[np.ndarray]) -> Share:
    size, most = rule.rows_at_once, max(map(len, groups))
    if rule.is_even and most > 8 * size:  # each block builds the lattice again
        size = min(rule.size**3 // 512, _LARGE_BLOCK)
    size = min(size, _SMALL_BLOCK) if most <= 2 * _SMALL_BLOCK else sized_up(size, most)
    places = [np.arange(-(-len(group) // size) * size).reshape(-1, size) for group in groups]
    pairs = list(zip(groups, places, strict=True))
    rows = np.concatenate([group[np.minimum(at, len(group) - 1)] for group, at in pairs])
    return Share(rule, rows, np.concatenate([at < len(group) for group, at in pairs]))


class Ladder(NamedTuple):
    """How far each row has climbed through ever dearer rules."""

    rules: tuple[Rule, ...]
    survey: Survey | None  # None if every row has a lattice of its own
    durations: Column
    rungs: Int[np.ndarray, " rows"]
    best: Int[np.ndarray, " rows"]  # the rung with the least error so far
    least: Column  # that error
    is_spent: Mask  # no rung is left to try

    @classmethod
    def of(
        cls, rules: tuple[Rule, ...], survey: Survey | None, durations: Column, settled: Mask
    ) -> Self:
        """The `settled` rows take the first rule, and the others the next that may suit them."""
        first, errors = np.zeros(len(durations), int), np.full(len(durations), np.inf)
        return cls(rules, survey, durations, first, first, errors, first < 0)._raised(~settled)

    def _groups(self, rule: Rule, wanted: Mask) -> Iterator[np.ndarray]:
        left = np.flatnonzero(wanted)
        for _ in range(_MOST_LATTICES if rule.kind == "shared" and self.survey else 0):
            if not left.size:
                return
            survey = Survey._make(column[..., left] for column in self.survey)  # type: ignore[union-attr]
            chosen = survey.companions(self.durations[left], left >= 0, rule.size)
            yield left[chosen]
            left = left[~chosen]
        if left.size:
            yield left

    def _suits(self, rule: Rule, wanted: Mask) -> Mask:
        if (survey := self.survey) is None:
            return wanted
        if rule.kind == "moving":
            is_shared = np.array([rule.kind == "shared" for rule in self.rules])[self.best]
            stays = survey.is_broken | (is_shared & (self.least < _CONVERGING))
            return wanted & ~stays & (survey.relaxations < 2 * rule.size)
        # A drift that carries paths far beyond their spread calls for a lattice that moves too.
        work = survey.speeds * np.ptp(survey.y, axis=0) / rule.size
        must = survey.is_rough | (survey.relaxations > self.rules[-2].size / 2)
        groups = list(self._groups(rule, wanted & (must | (work < _MOST_PECLET))))
        suits = wanted & must
        for number, group in enumerate(groups[:_MOST_LATTICES]):
            suits[group] |= len(group) >= _FEW_ROWS or number < _FEW_LATTICES >= len(groups)
        return suits

    def _raised(self, wanted: Mask) -> Self:
        rungs = self.rungs.copy()
        for number, rule in list(enumerate(self.rules))[1:]:
            rungs[rises := self._suits(rule, wanted & (self.rungs < number))] = number
            wanted = wanted & ~rises
        return self._replace(
            rungs=np.where(wanted, self.best, rungs), is_spent=self.is_spent | wanted
        )

    def climbed(self, errors: Column, floor: float = 0) -> Self | None:
        """With other rules for the rows whose errors matter, and exceed the `floor`; or None."""
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        is_better = errors <= self.least
        ladder = self._replace(
            best=np.where(is_better, self.rungs, self.best), least=np.minimum(errors, self.least)
        )
        errors = np.where(self.is_spent, 0, errors)
        matters = max(min(GOOD_ERROR, errors.sum()) / (4 * len(errors)), floor)
        ladder = ladder._raised(errors > matters)
        return ladder if (ladder.rungs != self.rungs).any() else None

    def shares(self) -> tuple[Share, ...]:
        def of(number: int) -> Share:
            rule, wanted = self.rules[number], self.rungs == number
            groups = list(self._groups(rule, wanted))
            if self.survey is not None and rule.kind == "shared":
                # A drift with no slope confines paths too, against a bound or a jump.
                rates = np.fmax(self.survey.relaxations, self.durations * self.survey.speeds**2)
                stiffness = np.clip(np.nan_to_num(rates[wanted]).max(), 1, 1e9)
                if number > 1 and np.isinf(self.least[wanted]).any():  # as walls may, unseen
                    stiffness = max(stiffness, _UNSEEN_STIFFNESS)
                # The first lattice has one program for all stiffnesses.
                digits = np.log2(rule.size**2 * (stiffness if number > 1 else 2**6))
                is_even = all(are_even(self.durations[group]) for group in groups)
                rule = dataclasses.replace(rule, digits=8 * int(digits // 8 + 1), is_even=is_even)
            elif rule.kind == "moving":  # rows share their steps' matrices
                groups = [
                    group[np.argsort(self.durations[group], kind="stable")] for group in groups
                ]
            return _share(rule, groups)

        return tuple(map(of, np.unique(self.rungs).tolist()))
