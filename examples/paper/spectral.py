"""Chebyshev collocation for -div(a grad u) = 1 on (-1, 1)² with u = 0 on the boundary: the local reference."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.sparse.linalg import LinearOperator, gmres


class Chebyshev:
    """A grid of `degree` + 1 points each way. `points` is where `solve` wants the diffusivity."""

    def __init__(self, degree: int) -> None:
        self.axis = np.cos(np.pi * np.arange(degree + 1) / degree)
        self.points = np.stack(np.meshgrid(self.axis, self.axis, indexing="ij"), axis=-1).reshape(-1, 2)
        self._cardinal = BarycentricInterpolator(self.axis, np.eye(degree + 1))
        self._derivative = self._cardinal.derivative(self.axis)
        self._values, self._vectors = np.linalg.eig(-self._derivative[1:-1] @ self._derivative[:, 1:-1])
        self._inverse = np.linalg.inv(self._vectors)

    def solve(self, diffusivity: np.ndarray) -> np.ndarray:
        """u at the grid's points, as a square array. GMRES, preconditioned by the Laplacian's eigenvectors."""
        size = len(self.axis)
        a, left, right = diffusivity.reshape(size, size), self._derivative[1:-1], self._derivative[:, 1:-1]
        vectors, inverse, scale = self._vectors, self._inverse, np.sqrt(a[1:-1, 1:-1])

        def precondition(r: np.ndarray) -> np.ndarray:
            spectrum = inverse @ (r.reshape(scale.shape) / scale) @ inverse.T / np.add.outer(self._values, self._values)
            return vectors @ spectrum @ vectors.T / scale

        def operator(r: np.ndarray) -> np.ndarray:
            u = precondition(r)
            return -(left @ (a[:, 1:-1] * (right @ u)) + (a[1:-1] * (u @ right.T)) @ left.T).ravel()

        matrix = LinearOperator((scale.size,) * 2, operator, dtype=float)
        solution, failed = gmres(matrix, np.ones(scale.size), rtol=1e-10, restart=100, maxiter=20)
        if failed:
            raise RuntimeError("The spectral reference did not converge.")
        return np.pad(precondition(solution), 1)

    def interpolate(self, fields: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Square arrays (K, ., .) at the (n, 2) places, as (K, n)."""
        (xs, i), (ys, j) = (np.unique(column, return_inverse=True) for column in x.T)
        return (self._cardinal(xs) @ fields @ self._cardinal(ys).T)[:, i, j]
