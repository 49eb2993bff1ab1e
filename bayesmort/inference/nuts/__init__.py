"""The default sampler: nutpie's No-U-Turn Sampler (NUTS) on a reparameterised posterior.

NUTS is fastest on a standard normal. So we find an invertible change of coordinates under which the
posterior is nearly one, sample in those coordinates, and map the draws back. The Jacobian is exact,
so the quality of the map affects only the speed. In the order in which a fit uses the modules:

- `density` turns a PyMC model into a log density and gradient of one vector, which `tape` computes.
- `curvature` finds the mode and the Hessian there.
- `whitening` and `bending` fit the change of coordinates to those, or `pilot` to short runs.
- `transport` applies the change of coordinates.
- `chains` runs nutpie, and `sampler` decides whether to run it again.
"""
