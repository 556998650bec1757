"""The stops of a transit line, and its runs."""
