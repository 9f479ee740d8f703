"""The exact route: the paper's problem at full resolution, for any PSF model.

Start at `joint_fit`. `start` and `dark_model` give it its first y, and `blur_model` its operator.
"""
