"""GMRES on one process, without PETSc."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from newtori.linear.backend import Action


class ScipyKrylov:
    name = "scipy"

    def solve(
        self,
        operator: Action,
        preconditioner: Action,
        right: np.ndarray,
        goal: float,
        limit: int,
        restart: int,
        flexible: bool,
    ) -> tuple[np.ndarray, int, float]:
        # SciPy preconditions on the left, which would test the wrong norm. So it gets the product instead.
        solution, history = np.zeros_like(right), [1.0]

        def product(vector: np.ndarray) -> np.ndarray:
            image = np.empty_like(right)
            preconditioner(np.ascontiguousarray(vector), solution)
            operator(solution, image)
            return image

        matrix = LinearOperator((len(right),) * 2, product, dtype=float)
        options = {"restart": min(restart, limit), "maxiter": -(-limit // restart), "callback_type": "pr_norm"}
        with np.errstate(all="ignore"):
            inner, _ = gmres(matrix, right, rtol=0.0, atol=goal, callback=history.append, **options)
            missed = float(np.linalg.norm(product(inner) - right))
        return solution, len(history) - 1, missed

    def close(self) -> None:
        pass
