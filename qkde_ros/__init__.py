"""Attitude estimation."""
