"""The `extrinsic` exchange: each filter passes on only what is new to the other.

The built-in tracker uses it. The state is ordered [x_N, x_L], so that the first columns of a
Cholesky factor span the particles' space. A step works on weighted Gaussian *pieces*: one while
the posterior is simple, one for each particle while it is not. The pieces that survive are merged
into *modes*, which carry on to the next step.
"""
