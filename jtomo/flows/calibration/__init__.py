"""Fitting a model of the route means by gradient."""
