"""Simulate scenes and noise, and train the network that `estimate_noise` runs. See docs/training.md."""
