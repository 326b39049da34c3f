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
    "game",
)
SELF_TUNING = ("barons", "fresh_hessian", "exact_ftrl")
BANDITS = ("bandit", "scrible", "one_point_descent")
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
    "optimistic_hedge",
    *BANDITS,
)
# The default algorithms for each kind of feedback.
DEFAULT = {
    "gradient": ("barons", "projected_ogd", "fresh_hessian"),
    "hint": ("barons", "optimistic_hedge"),
    "bandit": BANDITS,
}
SETS = ("seeds", "box", "simplex", "rows", "spectral", "dense", "sparse")
