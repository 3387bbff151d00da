"""Motions with a known attitude, the sensors that would see them, and the paper's rival methods."""
