"""Condat-Vũ with the dual step first."""

from pyproximal_parallelsum.optimization import Condition, State, ThreeFunctionSolver, combine, solver_function


class DualFirstSolver(ThreeFunctionSolver):
    r"""Minimise :math:`f(x) + g(Ax) + h(x)`, extrapolating the dual variable.

    Parameters
    ----------
    proxf, proxg, A, x0, tau, mu
        As for ``CondatVu``.
    """

    def define(self, proxf, proxg, A, x0, tau=None, mu=None):
        self.pose(proxf, proxg, A, x0, tau=tau, mu=mu)

    def propose(self, c, scale):
        return {"tau": 0.99 / (1 / scale + c.lipschitz / 2), "mu": c.shares(1 / scale)}

    def conditions(self, s, c):
        yield Condition("lipschitz/2 < 1/tau - mu |A|^2", c.lipschitz / 2, 1 / s.tau - c.load(s.mu))

    def iterate(self, state, s):
        problem, x = self.problem, state.x
        y = problem.ascend(state.duals, x, s.mu)
        y_bar = [combine((2, new), (-1, old)) for new, old in zip(y, state.duals, strict=True)]
        return State(problem.f.prox([x, (-s.tau, problem.gradient(x)), (-s.tau, problem.adjoint(y_bar))], s.tau), y)


DualFirst = solver_function(DualFirstSolver)
