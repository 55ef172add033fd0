"""A user's array as a series of frames: reading it, sampling it, and filling in its missing samples."""
