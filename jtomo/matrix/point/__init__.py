"""Point estimates of a trip matrix."""
