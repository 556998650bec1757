"""Follow a tutorial as a reader does. `python -m tests.tutorials` redraws the tutorials' pictures."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import jax

TUTORIALS = sorted((Path(__file__).parent.parent / "docs" / "tutorials").resolve().glob("*.md"))


def follow(page, folder):
    """Run the page's blocks in order. Give the names that they defined, and the pictures that the page shows."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    doubles = jax.config.values["jax_enable_x64"]
    try:
        with chdir(folder):
            for language, block in re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", text):
                if language == "python":
                    exec(compile(block, str(page), "exec"), names)
                    continue
                for program, *arguments in map(shlex.split, block.splitlines()):
                    if program == "cd":
                        os.chdir(*arguments)
                    else:
                        subprocess.run([sys.executable, "-m", program, *arguments], check=True)
            return names, [Path(picture).resolve() for picture in re.findall(r"(?m)^!\[.*\]\((.*)\)", text)]
    finally:
        jax.config.update("jax_enable_x64", doubles)


if __name__ == "__main__":
    for page in TUTORIALS:
        if page.stem in (sys.argv[1:] or [page.stem]):
            with tempfile.TemporaryDirectory() as folder:
                for picture in follow(page, folder)[1]:
                    shutil.copy(picture, page.parent)
