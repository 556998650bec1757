"""What a set of counters can tell, and where to put the next."""
