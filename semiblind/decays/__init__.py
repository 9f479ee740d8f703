"""`fit_decays`: sums of exponentials with shared rates, the solver's second use. Start at `fit`."""
