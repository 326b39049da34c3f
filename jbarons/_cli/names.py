"""The problems, algorithms and sets that the commands offer. Listing them needs no JAX."""

PROBLEMS = (
    "stochastic",
    "adversarial",
    "switching",
    "drifting",
    "heavy-tailed",
    "adaptive",
    "moving-target",
    "least-squares",
    "least-squares-outside",
    "logistic",
    "portfolio",
    "log-loss-box",
    "log-loss-simplex",
    "routing",
)
SELF_TUNING = ("barons", "fresh_hessian", "exact_ftrl")
ALGORITHMS = (
    *SELF_TUNING,
    "adam",
    "algorithm1",
    "projected_ogd",
    "frank_wolfe",
    "gauge_descent",
    "exponentiated_gradient",
    "online_newton_step",
    "soft_bayes",
)
DEFAULT = ("barons", "projected_ogd", "fresh_hessian")
SETS = ("seeds", "box", "simplex", "rows", "spectral", "dense", "sparse")
