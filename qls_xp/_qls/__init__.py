"""Quantile least squares, as pure functions of k sample quantiles.

The method is from M. Adjieteh and V. Brazauskas, "Quantile Least Squares: A Flexible Approach for
Robust Estimation and Validation of Location-Scale Families", Statistics and Computing, 2025. This
folder calls it "the paper", and keeps its notation:

    p      k increasing levels in (0, 1)                             `levels`
    Y      the sample's order statistics of rank ceil(n p)           `levels.ranks`
    z, f   the standard quantiles Q(p), and the densities at them    `estimator`
    X      the columns (1, z), and one more for each shape           `estimator`, `shapes`
    S      the covariance of Y at unit scale, times n                `estimator.whiten`
    A      the matrix that gives the estimate, beta = A Y            `estimator.estimator_matrix`
    IF     the influence function, whose covariance is A S A'        `influence`
    ARE    the efficiency against maximum likelihood                 `efficiency`
    W      the statistic of fit, and W_out at other levels           `statistics`, `replicates`

Every function takes a batch of samples on the leading axes, written ``...``, with the levels on the
last axis. A parameter has shape (..., 1), so that it broadcasts against them. The matrices X and A
are lists of m vectors, one for each free parameter. ``lib`` is the array library, and ``lib.xp``
its Array API namespace. Nothing here reads data, warns or prints.
"""
