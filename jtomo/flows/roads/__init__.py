"""The demand behind the counts on a congested network, estimated through the user equilibrium."""
