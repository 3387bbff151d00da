"""Bags, text logs and parameter files, in and out."""
