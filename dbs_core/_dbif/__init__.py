"""The `extrinsic` exchange on a user's model: each filter passes on only what is new to the other.

docs/algorithm.md derives it. The Gaussian side is a mixture, with one component while the model is
nearly linear. Start reading at `forward` and `backward`.

Axes: K components, n particles for each, D states ordered [x_L, x_N], and R rows of a term.
A Gaussian is one array, (D + 1, D): its covariance, then its mean as a last row.
"""
