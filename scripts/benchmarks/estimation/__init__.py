"""The tables of `imaging.py` on estimating a PSF.

`jobs` holds the simulated and the real frames. `speed` times their fits, `accuracy` scores them,
and `agreement` compares a device's results with the CPU's. `paper` has the paper's own case.
"""
