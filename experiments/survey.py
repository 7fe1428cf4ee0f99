"""Times every verb for every family of models, and checks each answer against an independent truth.

docs/benchmarks.md has the method. It exits with 1 if a case gives a wrong answer or fails.
"""

import argparse
import re
import signal
import sys
import time
from pathlib import Path

BEGAN = time.monotonic()
ROOT = Path(__file__).resolve().parents[1]
SHORT_SECONDS = 465  # leaves time to end the processes and print, within eight minutes
sys.path.insert(0, str(ROOT))  # the package need not be installed

from surveying import report  # noqa: E402


def checkout(text):
    if not Path(text, "jaxbridge", "__init__.py").is_file():
        raise argparse.ArgumentTypeError(f"{text} holds no package jaxbridge")
    return Path(text).resolve()


def positive(kind):
    def positive_number(text):
        if not kind(text) > 0:
            raise ValueError(text)
        return kind(text)

    return positive_number


def parser():
    parser = argparse.ArgumentParser(description=__doc__)
    add, path = parser.add_argument, lambda text: Path(text).resolve()
    add("--short", action="store_true", help="the headline and small plain cases, in 8 minutes")
    add("--only", default="", metavar="REGEX", help="the cases whose names hold a match")
    add("--list", action="store_true", help="print the names of the cases, and stop")
    add("--seed", type=int, default=0, help="of the parameters, the data and the keys")
    add("--float64", action="store_true")
    add("--data", type=path, metavar="FOLDER", help="of real data, such as FEDFUNDS.csv")
    add("--against", type=checkout, metavar="DIR", help="time another checkout too")
    add("--host", action=argparse.BooleanOptionalAction, help="time on the CPU too (on a GPU: yes)")
    add("--scale", type=positive(float), help="of the large inputs (1, and on a GPU 10)")
    add("--rounds", type=positive(int), default=3, help="turns of each contender (3)")
    add("--limit", type=positive(float), help="seconds for each process (900, or if short 150)")
    add("--deadline", type=positive(float), help="seconds for the whole run")
    add("--workers", type=positive(int), help="first calls at a time (1, or if short ¾ of cores)")
    add("--cache", type=path, metavar="DIR", help="keep compiled programs here between runs")
    add("--out", type=path, metavar="FILE", help="append results here (runs/survey/TIME.jsonl)")
    add("--report", type=path, metavar="FILE", help="print the tables of such a file, and stop")
    return parser


def survey(options):
    from surveying import cases, runner

    chosen = [case for case in cases.listed(options.short) if re.search(options.only, case.name)]
    if not chosen:
        sys.exit(f"No case matches {options.only!r}. --list prints their names.")
    if options.list:
        print(*(case.name for case in chosen), sep="\n")
        sys.exit()
    machine = runner.machine()
    on_card = machine["platform"] != "cpu"
    defaults = {
        "host": on_card,
        "scale": 10 if on_card else 1,
        "limit": 150 if options.short else 900,
        "deadline": SHORT_SECONDS if options.short else None,
        "workers": max(1, machine["cores"] * 3 // 4) if options.short else 1,
        "out": Path(time.strftime("runs/survey/%Y%m%d-%H%M%S.jsonl")),
    }
    for name, default in defaults.items():
        if getattr(options, name) is None:
            setattr(options, name, default)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"Results go to {options.out}", file=sys.stderr)
    runner.run(chosen, options, machine, BEGAN)
    return options.out


if __name__ == "__main__":
    options = parser().parse_args()
    if options.report and not options.report.is_file():
        sys.exit(f"There is no file {options.report}.")
    file = options.report or survey(options)
    sys.exit(report.show(file))
