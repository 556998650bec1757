"""Files to problems, and results to other programs' formats."""
