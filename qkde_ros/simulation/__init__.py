"""Motions with a known attitude, and the sensors that would see them."""
