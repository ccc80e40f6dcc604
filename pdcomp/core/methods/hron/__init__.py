"""The imputers of Hron, Templ and Filzmoser (2010).

Hron, K., Templ, M. and Filzmoser, P. (2010). Imputation of missing values for
compositional data using classical and robust methods. Computational Statistics & Data
Analysis 54, 3095-3107.
"""
