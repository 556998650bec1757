"""Totals that are fractional, miscounted or unknown."""
