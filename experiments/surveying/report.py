"""Markdown tables of a file of results."""

import itertools
import json
import re
from typing import NamedTuple

PACKAGE = ("ours", "host", "other")  # the contenders that are the case itself


class Target(NamedTuple):
    """For the ratio of our rate to a rival's, or with `is_time` of our time to the rival's."""

    cases: str
    rival: str
    must: float
    goal: float
    is_time: bool = False
    worst_only: bool = False


TARGETS = [
    Target("^headline/crossing/", "crossing.cu", 0.2, 0.5),
    Target("^headline/crossing/", "vmap", 5, 20),
    Target("^headline/cores/", "host", 10, 50),
    Target("^headline/paths/", "Diffrax", 2, 5),
    Target("/small$", "host", 1.25, 1, is_time=True, worst_only=True),
    Target("^headline/job$", "plain writes", 0.6, 0.9),
    Target("^headline/crossing/", "crossing_simd.c", 0.4, 1),
    Target("^headline/long/", "500 steps", 1, 1, is_time=True),
]


def figure(value):
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(headings, rows):
    lines = ["| " + " | ".join(row) + " |" for row in (headings, *rows)]
    print(lines[0], "|" + "---|" * len(headings), *lines[1:], "", sep="\n")


def faults(name, record):
    found = [
        f"{what} is off by {miss:.3g} tolerances"
        for what, miss in record.get("misses", {}).items()
        if not miss <= 1  # and so with a NaN
    ]
    if name in PACKAGE and record.get("repeats") is False:
        found.append("one key gave two answers")
    return found


def verdict(name, record):
    if found := faults(name, record):
        return f"WRONG: {'; '.join(found)}"
    words = ["right" + ", warned" * bool(record["warnings"])] if "misses" in record else []
    if "ended" in record:
        cause = record["cause"].strip().splitlines()[-1][:200].replace("|", "/")
        words.append(f"{record['ended'].replace('failed', 'FAILED')}: {cause}")
    return "; ".join(words)


def ratio(result, rival):
    """Our rate to the rival's. Only right answers are compared."""
    rates = [
        record["count"] / record["best"]
        for name in ("ours", rival)
        if "best" in (record := result["contenders"].get(name, {})) and not faults(name, record)
    ]
    return rates[0] / rates[1] if len(rates) == 2 else None


def brief(result):
    ours = result["contenders"]["ours"]
    times = ", ".join(figure(ours[name]) for name in ("first", "best") if name in ours)
    return f"{result['case']}: {verdict('ours', ours)}" + f" ({times} s)" * bool(times)


def headline(results, on_card):
    for target in TARGETS:
        if on_card and target.rival == "crossing_simd.c":
            continue  # its target is for the same cores
        found = [
            (1 / value if target.is_time else value, name)
            for name, result in results.items()
            if re.search(target.cases, name) and (value := ratio(result, target.rival))
        ]
        measure = f"{'Time' if target.is_time else 'Rate'} to {target.rival}"
        bounds = [f"{'≤' if target.is_time else '≥'} {x:g}" for x in (target.must, target.goal)]
        if target.worst_only and found:
            measure, found = f"{measure}, the worst of {len(found)}", [max(found)]
        for value, name in found:
            sign = -1 if target.is_time else 1
            met = sum(sign * value >= sign * bound for bound in (target.must, target.goal))
            is_judged = on_card or target.rival not in ("vmap", "host", "Diffrax")
            outcome = ("MISSED", "must", "goal")[met] if is_judged else "needs a GPU"
            yield f"`{name}`", measure, figure(value), *bounds, outcome
        if not found:
            yield f"`{target.cases.strip('^$')}`", measure, "", *bounds, "not measured"


def rows_of(result):
    for name, record in result["contenders"].items():
        label = f"`{result['case']}`" if name == "ours" else f"… {name}"
        numbers = "first", "second", "second_cpu", "best", "host_gb", "device_gb"
        is_off_card = record.get("device_gb") is not None and record["output_on"] == "cpu"
        notes = [record.get("note"), is_off_card and "output on the CPU"]
        yield (
            label + "".join(f", {note}" for note in notes if note),
            *(figure(record.get(number)) for number in numbers),
            figure(None if name == "ours" else ratio(result, name)),
            verdict(name, record),
        )


def describe(header):
    machine, options = header["machine"], header["options"]
    words = [
        f"JAX {machine['jax']} on {machine['device']}, with {machine['cores']} cores, in "
        f"float{64 if options['float64'] else 32}. Seed {options['seed']}, and large inputs at "
        f"scale {options['scale']:g}. Times are in seconds, and memory in GB."
    ]
    if options["workers"] > 1:
        words.append(f"First calls ran {options['workers']} at a time, and shared one cache.")
    if options["cache"]:
        words.append("First calls may have found their programs in a cache.")
    if options["against"]:
        words.append(f"`other` is the checkout {options['against']}.")
    print(*words, end="\n\n")


def show_run(header, lines):
    results = {line["case"]: line for line in lines}
    describe(header)
    rows = headline(results, header["machine"]["platform"] != "cpu")
    table(["Case", "Measure", "Ratio", "Must", "Goal", "Met"], rows)
    headings = ["Case", "First", "Second", "Its CPU", "Best", "Host memory", "GPU memory"]
    groups = dict.fromkeys(name.split("/")[0] for name in results)
    for group in groups:
        members = [line for name, line in results.items() if name.split("/")[0] == group]
        print(f"### {group}\n")
        table([*headings, "Our rate to it", "Answer"], itertools.chain(*map(rows_of, members)))
    bad = [
        f"- `{case}`, {name}: {verdict(name, record)}"
        for case, result in results.items()
        for name, record in result["contenders"].items()
        if name != "other" and (faults(name, record) or record.get("ended") == "failed")
    ]
    right = sum(verdict("ours", x["contenders"]["ours"]).startswith("right") for x in lines)
    planned = len(header["cases"])
    print(f"Cases: {planned}. Right: {right}. Not reached: {planned - len(results)}.\n")
    print(*bad, sep="\n")
    return bool(bad)


def show(file):
    """Prints each run in the file, and returns whether the last had a wrong answer or a failure."""
    runs = []
    for text in file.read_text(encoding="utf-8").split("\n")[:-1]:  # the last may be cut short
        line = json.loads(text)
        runs.append((line, [])) if "machine" in line else runs[-1][1].append(line)
    return [show_run(*run) for run in runs][-1]
