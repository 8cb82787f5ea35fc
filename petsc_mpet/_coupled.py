"""placeholder"""


def coupled_solver(survey, solvers):
    return solvers.make("network_", survey.matrix, {"pc_type": "lu"})
