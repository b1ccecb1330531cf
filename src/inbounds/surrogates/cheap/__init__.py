"""Multi-fidelity: a cheap model's results, corrected by the real ones, as further rows to learn from.

discrepancy   the model of real less cheap, after Kennedy and O'Hagan
guide         which outputs of the cheap model can be trusted, and its results for those
fusion        the corrected rows, and the Gaussian process that adds the correction's uncertainty
"""
