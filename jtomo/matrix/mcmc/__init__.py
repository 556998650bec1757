"""Carvalho's sampler of whole-number matrices with given margins."""
