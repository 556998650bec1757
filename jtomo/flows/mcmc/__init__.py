"""Hazelton's (2015) sampler of whole-number route flows."""
