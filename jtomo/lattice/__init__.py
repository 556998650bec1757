"""The whole-number points of Ax = y with x ≥ 0: finding them, listing them, and sampling them under any law."""

from jtomo.lattice.sample import sample

__all__ = ["sample"]
