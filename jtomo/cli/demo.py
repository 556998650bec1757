"""`jtomo demo`."""

import shutil
from importlib import import_module
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument

from jtomo.base.errors import InputError
from jtomo.cli.options import Chains, with_shared_options

EXAMPLES = Path(__file__).parent.parent / "examples"


@with_shared_options
def demo(
    options: Chains, *, job: Annotated[Literal["flows", "matrix", "dynamic", "times"], Argument()] = "flows"
) -> None:
    """A built-in example. It also saves its inputs, as templates for your own."""
    module = import_module(f"jtomo.cli.{job}")
    command = getattr(module, job)
    about, settings = module.DEMO
    folder = options.out / "inputs" / job
    inputs = {example.stem: folder / example.name for example in sorted((EXAMPLES / job).glob("*.csv"))}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for copy in inputs.values():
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
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in (inputs | settings).items())
        print(f"{about} This runs:\n  jtomo {job} {flags}\n")
    command(**vars(options), **inputs, **settings)
