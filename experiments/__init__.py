"""The papers' results, reproduced on the public API. `python -m experiments` runs them all."""
