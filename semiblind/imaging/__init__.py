"""Point spread functions, convolution, PSF estimation and deconvolution."""
