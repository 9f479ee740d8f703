"""Sums of exponentials with shared rates, fitted to any number of curves."""
