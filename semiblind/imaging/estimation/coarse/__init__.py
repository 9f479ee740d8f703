"""The fast route, for the power-law PSF: its cost follows the information, not the pixels.

Start at `rounds`. `sweep` is a pass over the frames, `basis` what it convolves them with, and
`scenes` the small separable problem that it leaves to the Newton loop.
"""
