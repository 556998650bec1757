"""The linear-Gaussian model that the methods share."""
