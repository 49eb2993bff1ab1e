"""The parts that models are made of. Each owns its priors, variables, future and equation."""
