"""`fit_decays`: sums of exponentials with shared rates.

Start at `fit`. `curves`, `response`, `window` and `limits` check what the user gives. `model` and
`problem` put that in the solver's terms, `start` and `batches` solve it, and `diagnostics` and
`report` make the `result`.
"""
