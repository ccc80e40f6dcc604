"""The works that a paragraph may cite, by the words that cite them."""

from __future__ import annotations

SOURCES = {
    "Aitchison and Ho 1989": (
        "Aitchison, J. and Ho, C. H. (1989). The multivariate Poisson-log normal "
        "distribution. Biometrika 76, 643-653."
    ),
    "Cleveland and Devlin 1988": (
        "Cleveland, W. S. and Devlin, S. J. (1988). Locally weighted regression: an "
        "approach to regression analysis by local fitting. Journal of the American "
        "Statistical Association 83, 596-610."
    ),
    "Cox and Ernst 1982": (
        "Cox, L. H. and Ernst, L. R. (1982). Controlled rounding. INFOR 20, 423-432."
    ),
    "Cressie 1993": (
        "Cressie, N. (1993). Statistics for Spatial Data, revised edition. Wiley."
    ),
    "Deville and Särndal 1992": (
        "Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators in survey "
        "sampling. Journal of the American Statistical Association 87, 376-382."
    ),
    "Good 1953": (
        "Good, I. J. (1953). The population frequencies of species and the estimation "
        "of population parameters. Biometrika 40, 237-264."
    ),
    "Hron et al. 2010": (
        "Hron, K., Templ, M. and Filzmoser, P. (2010). Imputation of missing values "
        "for compositional data using classical and robust methods. Computational "
        "Statistics & Data Analysis 54, 3095-3107."
    ),
    "Schenker and Taylor 1996": (
        "Schenker, N. and Taylor, J. M. G. (1996). Partially parametric techniques "
        "for multiple imputation. Computational Statistics & Data Analysis 22, 425-446."
    ),
    "Tobin 1958": (
        "Tobin, J. (1958). Estimation of relationships for limited dependent "
        "variables. Econometrica 26, 24-36."
    ),
    "Tsagris et al.": (
        "Tsagris, M., Stewart, C. and Alenazi, A. A Jensen-Shannon divergence based "
        "k-NN algorithm for missing value imputation in compositional data."
    ),
    "Young et al. 1999": (
        "Young, P. C., Pedregal, D. J. and Tych, W. (1999). Dynamic harmonic "
        "regression. Journal of Forecasting 18, 369-394."
    ),
}


def references(text: str) -> list[str]:
    """One block with the works that the text cites, if it cites any."""
    cited = [work for citation, work in SOURCES.items() if citation in text]
    return ["\n".join(["References", *cited])] if cited else []
