"""The engine behind `reconstruct` and `deconvolve`.

A `Problem` is a fidelity, a `Prior` and a risk estimate. `engine.solve` finds the prior's strength, runs the
splitting between the two, leaves out bad measurements, and refines the result.
"""
