"""Regress a row's gaps on its known parts, among the rows that are most like it.

For each row:

1. ``search`` finds the 3 k nearest donors that measured a gap, by a rough distance.
2. ``neighbourhood`` places them around the row, which becomes the origin.
3. ``regression`` takes the gaps' parts to a scale on which errors add up, and back.
4. ``smoother`` predicts them at the origin: by a ridge regression on all those
   donors, and by kriging and kernel regression from the k nearest, weighted by their
   leave-one-out errors.

This is local regression (Cleveland and Devlin 1988) blended with local Gaussian
process regression (Gramacy and Apley 2015). Unless a constant says otherwise, its
value is where the error on real tables is flat.

Cleveland, W. S. and Devlin, S. J. (1988). Locally weighted regression: an approach to
regression analysis by local fitting. JASA 83, 596-610.
Gramacy, R. B. and Apley, D. W. (2015). Local Gaussian process approximation for large
computer experiments. Journal of Computational and Graphical Statistics 24, 561-578.
"""
