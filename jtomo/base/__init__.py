"""What every layer shares: errors, routes, tables of estimates and the result type."""
