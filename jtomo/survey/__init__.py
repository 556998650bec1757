"""Smoothing a sample of trips: a gravity pattern, and a Gamma scatter that each pair's own trips update."""

from jtomo.survey.smoothing import Smoothed, smooth

__all__ = ["Smoothed", "smooth"]
