"""Writes the programs in this folder: one invented model, as five tools save it.

Needs ``pip install cplex gurobipy pulp pyomo swiglpk``. The tests need none of them.
"""

import sys
from math import inf

# Name, cost, lower bound, upper bound, and whether it is an integer.
VARIABLES = [
    ("make[0]", 3, 0, inf, False),
    ("make[1,a]", 2, -1, 4, False),
    ("ship(a/b)", -1, -inf, inf, False),
    ("e1", 0.5, -inf, -2, False),
    ("inflow", 1.25, 0, inf, True),
    ("nano.open", -4, 0, 1, True),
    ("fixed", 1e-3, 2.5, 2.5, False),
]
# Name, lower limit, upper limit and coefficients.
ROWS = [
    ("limit[0]", -inf, 12, [1, 2, 0, 0, 1, -3, 0]),
    ("need[a,1]", -3, inf, [0, 1, 1, 1, 0, 0, 0]),
    ("band", 1, 6, [1, -1, 0, 0, 0, 0, 1]),
    ("info", 0.5, 0.5, [0, 0, 1, 0, -0.25, 1, 0]),
]
CONSTANT = 7  # The objective is maximised.


def gurobi(variables, rows):
    import gurobipy as gp

    model = gp.Model("plan")
    model.Params.OutputFlag = 0
    x = [model.addVar(low, high, c, "CI"[whole], name) for name, c, low, high, whole in variables]
    for name, low, high, a in rows:
        total = gp.quicksum(k * v for k, v in zip(a, x, strict=True) if k)
        if -inf < low < high < inf:
            model.addRange(total, low, high, name)
        else:
            sense = "=" if low == high else "<" if high < inf else ">"
            model.addLConstr(total, sense, high if high < inf else low, name)
    model.ModelSense, model.ObjCon = -1, CONSTANT
    model.write("gurobi.lp")
    model.write("gurobi.mps")


def cplex(variables, rows):
    import cplex

    model = cplex.Cplex()
    names, c, lower, upper, whole = map(list, zip(*variables, strict=True))
    model.variables.add(c, lower, upper, "".join("CI"[k] for k in whole), names)
    for name, low, high, a in rows:
        sense = "E" if low == high else "G" if high == inf else "L" if low == -inf else "R"
        limit, width = high if sense == "L" else low, high - low if sense == "R" else 0
        used = [j for j, k in enumerate(a) if k]
        model.linear_constraints.add(
            [[used, [a[j] for j in used]]], sense, [limit], [width], [name]
        )
    model.objective.set_sense(model.objective.sense.maximize)
    model.objective.set_offset(CONSTANT)
    model.write("cplex.lp")
    model.write("cplex.mps")


def glpk(variables, rows):
    import swiglpk as g

    def limits(low, high):
        kinds = [[g.GLP_FR, g.GLP_UP], [g.GLP_LO, g.GLP_FX if low == high else g.GLP_DB]]
        return kinds[low > -inf][high < inf], low, high

    model = g.glp_create_prob()
    g.glp_set_obj_dir(model, g.GLP_MAX)
    g.glp_set_obj_coef(model, 0, CONSTANT)
    for name, c, low, high, whole in variables:
        j = g.glp_add_cols(model, 1)
        g.glp_set_col_name(model, j, name)
        g.glp_set_col_bnds(model, j, *limits(low, high))
        g.glp_set_obj_coef(model, j, c)
        g.glp_set_col_kind(model, j, g.GLP_IV if whole else g.GLP_CV)
    for name, low, high, a in rows:
        i = g.glp_add_rows(model, 1)
        g.glp_set_row_name(model, i, name)
        g.glp_set_row_bnds(model, i, *limits(low, high))
        places, values = g.intArray(len(a) + 1), g.doubleArray(len(a) + 1)
        for j, k in enumerate(a, 1):
            places[j], values[j] = j, k
        g.glp_set_mat_row(model, i, len(a), places, values)
    g.glp_write_lp(model, None, "glpk.lp")
    g.glp_write_mps(model, g.GLP_MPS_FILE, None, "glpk.mps")
    g.glp_write_mps(model, g.GLP_MPS_DECK, None, "glpk_fixed.mps")


def pulp(variables, rows):
    import pulp

    model = pulp.LpProblem("plan", pulp.LpMaximize)
    x = [
        pulp.LpVariable(name, finite(low), finite(high), "Integer" if whole else "Continuous")
        for name, _, low, high, whole in variables
    ]
    model += pulp.lpDot([v[1] for v in variables], x) + CONSTANT
    for name, low, high, a in rows:
        total = pulp.lpSum(k * v for k, v in zip(a, x, strict=True) if k)
        if low == high:
            model += total == low, name
        if -inf < low < high:
            model += total >= low, name + "_low"
        if low < high < inf:
            model += total <= high, name
    model.writeLP("pulp.lp")
    model.writeMPS("pulp.mps")


def pyomo(variables, rows):
    import pyomo.environ as p

    model, x = p.ConcreteModel("plan"), []
    for name, _, low, high, whole in variables:
        x.append(p.Var(bounds=(finite(low), finite(high)), within=p.Integers if whole else p.Reals))
        model.add_component(name, x[-1])
    gain = sum(v[1] * y for v, y in zip(variables, x, strict=True)) + CONSTANT
    model.gain = p.Objective(expr=gain, sense=p.maximize)
    for name, low, high, a in rows:
        total = sum(k * v for k, v in zip(a, x, strict=True) if k)
        row = total == low if low == high else (finite(low), total, finite(high))
        model.add_component(name, p.Constraint(expr=row))
    for name in ("pyomo.lp", "pyomo.mps"):
        model.write(name, io_options={"symbolic_solver_labels": True})


def finite(limit):
    return limit if abs(limit) < inf else None


if __name__ == "__main__":
    for writer in sys.argv[1:] or ["gurobi", "cplex", "glpk", "pulp", "pyomo"]:
        globals()[writer](VARIABLES, ROWS)
