"""The counts given the route flows: as constraints on whole numbers, and by the normal approximation."""
