"""The estimators beside the exact sampler, a file each."""
