"""`jtomo demo`."""

import shutil
from importlib import import_module
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument

from jtomo.base.errors import InputError
from jtomo.cli.options import Chains, with_shared_options

EXAMPLES = Path(__file__).parent.parent / "examples"
# The roads example runs `flows`. Its folder also holds a scheme and the true matrix, for the tutorial.
_ABOUT_ROADS = "An invented town with three bridges, an old matrix, and counts on a third of its streets."
_ROADS_INPUTS = {"network": "river_net.tntp", "prior": "old_matrix.csv", "counts": "counts.csv"}


@with_shared_options
def demo(
    options: Chains, *, job: Annotated[Literal["flows", "roads", "matrix", "dynamic", "times"], Argument()] = "flows"
) -> None:
    """A built-in example. It also saves its inputs, as templates for your own."""
    name = "flows" if job == "roads" else job
    module = import_module(f"jtomo.cli.{name}")
    about, settings = (_ABOUT_ROADS, {}) if job == "roads" else module.DEMO
    folder = options.out / "inputs" / job
    copies = {example.stem: folder / example.name for example in sorted((EXAMPLES / job).iterdir())}
    inputs = {flag: folder / file for flag, file in _ROADS_INPUTS.items()} if job == "roads" else copies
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
        flags = " ".join(f"--{flag.replace('_', '-')} {value}" for flag, value in (inputs | settings).items())
        print(f"{about} This runs:\n  jtomo {name} {flags}\n")
    getattr(module, name)(**vars(options), **inputs, **settings)
