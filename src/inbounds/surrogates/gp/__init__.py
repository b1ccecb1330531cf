"""The Gaussian process: one for each quantity, all in one batch, for a neighbourhood or the whole domain.

    k, n, d   quantities, training rows, inputs

Most of what engineers compute is near a product or a sum of powers. So each process learns a power of its
inputs (`kernel`) and a warp of its output (`warping`) under which it is nearly linear. `likelihood` fits
those hyperparameters. `process` gives the exact posterior, and `sparse` the one for thousands of rows.

It is all NumPy with analytic gradients, since at these sizes autograd's overhead exceeds the arithmetic.
"""
