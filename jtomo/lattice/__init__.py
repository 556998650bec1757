"""The whole-number points of Ax = y with x ≥ 0: finding them, listing them, and moving between them."""
