"""Laws for the trips of each pair, for the sampler to draw under."""
