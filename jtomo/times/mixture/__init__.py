"""Method I of Yin and others (2015): maximum likelihood, with a mixture over unknown routes."""
