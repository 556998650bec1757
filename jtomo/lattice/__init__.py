"""The whole-number points of Ax = y with x ≥ 0: finding them, listing them, and sampling them under any law."""

from typing import TYPE_CHECKING

from jtomo.base.lazy import load_on_use

if TYPE_CHECKING:
    from jtomo.lattice.sample import sample

__all__ = ["sample"]

load_on_use(__name__, {"sample": "sample"})
