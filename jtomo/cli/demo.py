"""`jtomo demo`."""

import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from typer import Argument

from jtomo.base.errors import InputError
from jtomo.cli.dynamic import dynamic
from jtomo.cli.flows import flows
from jtomo.cli.matrix import matrix
from jtomo.cli.options import Chains, with_shared_options
from jtomo.cli.times import times

EXAMPLES = Path(__file__).parent.parent / "examples"


class _Demo(NamedTuple):
    """The command that an example runs. Its files are named after their flags, unless `inputs` names them."""

    command: Callable[..., None]
    about: str
    settings: Mapping[str, Any] = {}
    inputs: Mapping[str, str] | None = None


_DEMOS = {
    "flows": _Demo(flows, "Real counts at Regent Road, Leicester (Hazelton, 2015).", {"prior_weight": "0.5"}),
    # This folder also holds a scheme and the true matrix, for the tutorial.
    "roads": _Demo(
        flows,
        "An invented town with three bridges, an old matrix, and counts on a third of its streets.",
        inputs={"network": "river_net.tntp", "prior": "old_matrix.csv", "counts": "counts.csv"},
    ),
    "matrix": _Demo(
        matrix, "Four zones with costs and surveyed trip lengths (Carvalho's Example 2, from Ortúzar and Willumsen)."
    ),
    "dynamic": _Demo(
        dynamic,
        "Real counts on two links of the Taipei metro, with a short survey (Cho, Jou and Lan, 2008).",
        {"forecast": 3, "period_minutes": 5},
    ),
    "times": _Demo(times, "Simulated trips on the nine-link network of Yin, Wang, Wang and Adams (2015)."),
}


@with_shared_options
def demo(
    options: Chains, *, job: Annotated[Literal["flows", "roads", "matrix", "dynamic", "times"], Argument()] = "flows"
) -> None:
    """A built-in example. It also saves its inputs, as templates for your own."""
    command, about, settings, named = _DEMOS[job]
    folder = options.out / "inputs" / job
    copies = {example.stem: folder / example.name for example in sorted((EXAMPLES / job).iterdir())}
    inputs = copies if named is None else {flag: folder / file for flag, file in named.items()}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for copy in copies.values():
            if copy.exists() and copy.read_bytes() != (EXAMPLES / job / copy.name).read_bytes():
                raise InputError(
                    f"{copy}: this template has been edited. Move it, or choose another folder with --out."
                )
            shutil.copyfile(EXAMPLES / job / copy.name, copy)
    except OSError as error:
        raise InputError(
            f"{folder}: could not write here ({error.strerror}). Choose another folder with --out."
        ) from error
    if not options.quiet:
        flags = " ".join(f"--{flag.replace('_', '-')} {value}" for flag, value in {**inputs, **settings}.items())
        print(f"{about} This runs:\n  jtomo {command.__name__} {flags}\n")
    command(**vars(options), **inputs, **settings)
