"""A program written against a release must keep working, so lines are added to tests/data/public_api.txt and never removed.

`python -m tests.test_public_api` adds those of new names, arguments and flags.
"""

import importlib
import inspect
import re
from functools import reduce
from typing import Literal, get_args, get_origin

from jtomo.cli import app
from tests.oracles import DATA

RECORD = DATA / "public_api.txt"
PACKAGES = [
    "jtomo",
    *(f"jtomo.{name}" for name in ("flows", "matrix", "dynamic", "times", "kalman", "network", "assignment", "report")),
    "jtomo.lattice",
]
# What users get from a reader or from `from_arrays`, and do not construct.
NOT_CONSTRUCTED = ("Problem", "Result", "InputError")
METHODS = {
    "jtomo.Result": "save load plot",
    "jtomo.Routes": "incidence",
    "jtomo.flows.FlowProblem": "from_arrays",
    "jtomo.flows.NormalLikelihood": "__call__",
    "jtomo.flows.ExactGradient": "__call__ estimate",
    "jtomo.matrix.MatrixProblem": "from_arrays",
    "jtomo.dynamic.DynamicProblem": "from_arrays",
    "jtomo.times.TimeProblem": "from_arrays",
    "jtomo.kalman.StateSpace": "at",
    "jtomo.assignment.LinkCosts": "of time __call__",
}


def public_names():
    return [f"{package}.{name}" for package in PACKAGES for name in importlib.import_module(package).__all__]


def resolve(name):
    return reduce(getattr, name.split(".")[1:], importlib.import_module("jtomo"))


def call_facts(name):
    parameters = [p for p in inspect.signature(resolve(name)).parameters.values() if p.name != "self"]
    yield f"{name} needs ({', '.join(p.name for p in parameters if p.default is p.empty)})"
    for place, parameter in enumerate(parameters):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        position = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
        yield f"{name} takes {parameter.name}{default}{position}"


def choices(annotation):
    parts = get_args(annotation)
    return list(parts) if get_origin(annotation) is Literal else [choice for part in parts for choice in choices(part)]


def command_facts(command):
    name = f"$ jtomo {command.__name__}"
    options = {f"--{p.name.replace('_', '-')}": p for p in inspect.signature(command).parameters.values()}
    yield f"{name} needs ({', '.join(flag for flag, option in options.items() if option.default is option.empty)})"
    for flag, option in options.items():
        yield f"{name} takes {flag}" + ("" if option.default is option.empty else f"={option.default}")
        yield from (f"{name} takes {flag} {choice}" for choice in choices(option.annotation))


def facts():
    for name in public_names():
        yield name
        if callable(resolve(name)) and not name.endswith(NOT_CONSTRUCTED):
            yield from call_facts(name)
        for method in METHODS.get(name, "").split():
            yield from call_facts(f"{name}.{method}")
    for command in app.registered_commands:
        yield from command_facts(command.callback)


def relaxed(line, present):
    """Whether a required argument has only become optional, or a default has become None."""
    if needs := re.fullmatch(r"(.* needs )\((.*)\)", line):
        now = next((other for other in present if other.startswith(needs[1])), None)
        return now is not None and set(re.findall(r"[\w-]+", now[len(needs[1]) :])) <= set(needs[2].split(", "))
    takes = re.fullmatch(r"(.* takes [\w-]+)(=.*?)?( at \d+)?", line)
    return takes is not None and f"{takes[1]}=None{takes[3] or ''}" in present


def test_nothing_that_was_released_is_gone_and_all_that_is_public_is_recorded():
    recorded, present = set(RECORD.read_text(encoding="utf-8").splitlines()), set(facts())
    gone = [line for line in recorded - present if not relaxed(line, present)]
    assert sorted(gone) == [], "this would break programs that use a release"
    assert sorted(present - recorded) == [], "run `python -m tests.test_public_api` to record these"


if __name__ == "__main__":
    known = RECORD.read_text(encoding="utf-8").splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*known, *facts()})) + "\n", encoding="utf-8")
