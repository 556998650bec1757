"""The posterior mode, Cho, Jou and Lan's Gibbs sampler, and NUTS."""
