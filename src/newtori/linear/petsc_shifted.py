"""PETSc's solvers for one sparse shifted matrix zM − J, on one rank. Their options have the prefix `shifted_`.

Real PETSc takes a complex number as a 2 × 2 block. Without options, the cheapest of ILU and algebraic multigrid is
taken that does well on a trial vector.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from newtori import interruption
from newtori.linear.petsc import library

PREFIX = "shifted_"
_TRIAL, _TRIAL_ITERATIONS = 1e-4, 40  # by which GMRES must lower the error of a trial vector, and how soon
_ILU_ITERATIONS = 6  # that count as quick
_WEAK, _ROUGH = 8, 1e-3  # iterations beyond which one application is too rough, as near a resonance; and the aim then
_ACCURACY, _MOST_ITERATIONS = 1e-11, 300  # of a solve that is not rough
_COARSEST = 1200  # states, up to which a level is factored
_BYTES = 75  # for each entry of a matrix, with its incomplete factors
_MUMPS_OUT_OF_MEMORY = (-5, -7, -9, -13, -19)  # its error codes
_GRAPH_PREFIX = "shifted_aggregation_"


def has_options() -> bool:
    """Whether the user has chosen a solver."""
    return any(name.startswith(PREFIX) and not name.startswith(_GRAPH_PREFIX) for name in library().Options().getAll())


def list_options() -> None:
    """Under `-help` PETSc lists the options of each solver that is made, and a run may make none of these."""
    from scipy import sparse

    ShiftedKsp.from_options(sparse.identity(1, format="csr"))


class ShiftedKsp:
    """Of one sparse matrix. `solve` and `roughly` take columns (d, k), which must be complex if the matrix is."""

    def __init__(self, matrix: Any, name: str, in_blocks: bool = True) -> None:
        petsc, self.name, self._objects = library(), name, list[Any]()
        weakref.finalize(self, _destroy, self._objects)
        self.bytes, self._is_complex = 0, np.iscomplexobj(matrix)
        self._has_chosen_method = False  # whether the user has named a Krylov method
        self._is_weak = False  # whether one application of the preconditioner proved too rough
        self._ksp = self._kept(petsc.KSP().create(petsc.COMM_SELF))
        self._pc = self._kept(self._ksp.getPC())
        self._ksp.setOperators(mat := self._mat(matrix, in_blocks))
        self._x, self._b = map(self._kept, mat.createVecs())
        self._ksp.setType("gmres")
        self._ksp.setTolerances(rtol=_ACCURACY, max_it=_MOST_ITERATIONS)

    @classmethod
    def from_options(cls, matrix: Any) -> ShiftedKsp:
        """By default PETSc's LU. Raises ArithmeticError, with the reason, if it cannot be set up."""
        self, options = cls(matrix, "PETSc", in_blocks=False), library().Options(PREFIX)
        self._pc.setType("lu")
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setFromOptions()
        self.name, self._has_chosen_method = self._pc.getType(), options.hasName("ksp_type")
        self._ksp.setUp()
        if self._pc.getFactorSolverType() == "mumps" and self._factors().getMumpsInfog(1) in _MUMPS_OUT_OF_MEMORY:
            raise MemoryError
        if not np.isfinite(self.roughly(np.ones((matrix.shape[0], 1)))).all():
            raise ArithmeticError(f"-{PREFIX}pc_type {self.name} breaks down, as on a zero pivot")
        if self.name == "lu":
            self.bytes += int(12 * self._factors().getInfo()["nz_used"])
        return self

    @classmethod
    def cheapest(cls, matrix: Any, interpolations: list[Any]) -> ShiftedKsp | None:
        """ILU if that is quick in a trial; or else multigrid on these levels, or ILU, if either passes at all."""
        incomplete = cls(matrix, "ILU")
        incomplete._pc.setType("ilu")
        incomplete._pc.setFactorLevels(1)
        if incomplete._passes(matrix, _ILU_ITERATIONS):
            return incomplete
        if interpolations:
            (multigrid := cls(matrix, "multigrid"))._set_levels(matrix, interpolations)
            if multigrid._passes(matrix, _TRIAL_ITERATIONS):
                return multigrid
        return incomplete if incomplete._passes(matrix, _TRIAL_ITERATIONS) else None

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """To about the rounding errors. A column for which that fails is NaN."""
        return self._each(columns, is_rough=False)

    def roughly(self, columns: np.ndarray) -> np.ndarray:
        """By one application of the preconditioner; or by iterations, if that is too weak or the user asks for them."""
        if not self._is_weak:
            return self._each(columns, is_rough=True)
        with self._aiming_at(_ROUGH, _TRIAL_ITERATIONS):
            return self._each(columns, is_rough=True)

    @contextmanager
    def _aiming_at(self, accuracy: float, most: int) -> Iterator[None]:
        self._ksp.setTolerances(rtol=accuracy, max_it=most)
        try:
            yield
        finally:
            self._ksp.setTolerances(rtol=_ACCURACY, max_it=_MOST_ITERATIONS)

    def _each(self, columns: np.ndarray, is_rough: bool) -> np.ndarray:
        if np.iscomplexobj(columns) and not self._is_complex:
            return self._each(columns.real, is_rough) + 1j * self._each(columns.imag, is_rough)
        rows = np.array(columns.reshape(len(columns), -1).T, complex if self._is_complex else float, order="C")
        for row in rows.view(float):
            interruption.check()
            self._b.array[:] = row
            if is_rough and not (self._has_chosen_method or self._is_weak):
                self._pc.apply(self._b, self._x)
            else:
                self._ksp.solve(self._b, self._x)
            row[:] = self._x.array_r if is_rough or self._ksp.getConvergedReason() > 0 else np.nan
        return rows.T.reshape(columns.shape)

    def _passes(self, matrix: Any, most: int) -> bool:
        """Whether so many iterations do for a vector that is smooth as well as rough. ILU fails on the smooth part."""
        vector = np.random.default_rng(0).uniform(0, 1, matrix.shape[0])
        try:
            with self._aiming_at(_TRIAL, most):
                miss = np.linalg.norm(self.solve(matrix @ vector) - vector) / np.linalg.norm(vector)
        except library().Error:
            return False
        self._is_weak = self._ksp.getIterationNumber() > _WEAK
        return bool(miss < 100 * _TRIAL)

    def _set_levels(self, matrix: Any, interpolations: list[Any]) -> None:
        """A V-cycle with Galerkin's coarse matrices, one sweep of ILU before and after, and LU at the bottom."""
        from scipy import sparse

        pc, mat = self._pc, self._kept(self._ksp.getOperators()[0])
        pc.setType("mg")
        pc.setMGLevels(len(interpolations) + 1)
        for level, interpolation in zip(range(len(interpolations), 0, -1), interpolations, strict=True):
            blocks = sparse.kron(interpolation, sparse.identity(1 + self._is_complex))
            pc.setMGInterpolation(level, self._kept(_aij(blocks)))
            smoother = self._kept(pc.getMGSmoother(level))
            smoother.setOperators(mat, mat if level == len(interpolations) else self._mat(_dominant(matrix)))
            smoother.setType("richardson")
            smoother.setTolerances(max_it=1)
            self._kept(smoother.getPC()).setType("ilu")
            mat = self._mat(matrix := interpolation.T @ matrix @ interpolation)
        bottom = self._kept(pc.getMGCoarseSolve())
        bottom.setOperators(mat)
        self._kept(bottom.getPC()).setType("lu")
        self.bytes += 1000 * int(matrix.shape[0] ** (4 / 3))

    def _mat(self, matrix: Any, in_blocks: bool = True) -> Any:
        """Blocks make ILU that of the complex matrix, but few of PETSc's other solvers take them."""
        from scipy import sparse

        petsc, d = library(), matrix.shape[0]
        # Incomplete factors need every diagonal entry to be stored.
        rows, columns, values = (
            np.append(part, more)
            for part, more in zip(sparse.find(matrix), (np.arange(d), np.arange(d), np.zeros(d)), strict=True)
        )
        matrix = sparse.csr_matrix((values, (rows, columns)), (d, d))
        self.bytes += _BYTES * matrix.nnz
        if not self._is_complex:
            return self._kept(_aij(matrix))
        blocks = np.stack([matrix.data.real, -matrix.data.imag, matrix.data.imag, matrix.data.real], axis=1)
        if not in_blocks:
            return self._kept(_aij(sparse.bsr_matrix((blocks.reshape(-1, 2, 2), matrix.indices, matrix.indptr)), 2))
        places = (each.astype(petsc.IntType) for each in (matrix.indptr, matrix.indices))
        return self._kept(petsc.Mat().createBAIJ(2 * d, 2, csr=(*places, blocks.ravel()), comm=petsc.COMM_SELF))

    def _factors(self) -> Any:
        return self._kept(self._pc.getFactorMatrix())

    def _kept(self, item: Any) -> Any:
        self._objects.append(item)
        return item


def interpolations(mean: Any) -> list[Any]:
    """From each level to the next finer, the finest first, by PETSc's smoothed aggregation. They serve every shift.

    Only the couplings that diffuse count: those that are positive both ways. So different fields stay apart.
    """
    from scipy import sparse

    petsc, diagonal = library(), mean.diagonal()
    links = (mean - sparse.diags(diagonal)).maximum(0)
    links = sparse.csr_matrix(links.minimum(links.T))
    links.eliminate_zeros()
    if links.nnz < mean.shape[0]:
        return []
    laplacian = _aij(sparse.diags(np.maximum(abs(diagonal), links @ np.ones(len(diagonal))) + 1e-12) - links)
    options, pc = petsc.Options(_GRAPH_PREFIX), petsc.PC().create(petsc.COMM_SELF)
    for name, value in {"pc_gamg_coarse_eq_limit": _COARSEST, "pc_gamg_threshold": 0.0}.items():
        options[name] = options.getString(name, str(value))
    objects = [pc, laplacian]
    try:
        pc.setOptionsPrefix(_GRAPH_PREFIX)
        pc.setType("gamg")
        pc.setOperators(laplacian)
        pc.setFromOptions()
        pc.setUp()
        objects += [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
        return [sparse.csr_matrix(each.getValuesCSR()[::-1], each.size) for each in objects[2:]]
    except petsc.Error:
        return []
    finally:
        _destroy(objects)


def _dominant(matrix: Any) -> Any:
    """With its diagonal raised until it outweighs each row. Where reaction outweighs diffusion, as on a coarse level,
    the incomplete factors of the matrix itself may be unstable."""
    from scipy import sparse

    diagonal = matrix.diagonal()
    others = abs(matrix) @ np.ones(len(diagonal)) - abs(diagonal)
    return matrix + sparse.diags(np.maximum(others - diagonal.real, 0) * (abs(diagonal.imag) < others))


def _aij(matrix: Any, block: int = 1) -> Any:
    petsc, matrix = library(), matrix.tocsr().sorted_indices()
    csr = matrix.indptr.astype(petsc.IntType), matrix.indices.astype(petsc.IntType), matrix.data
    return petsc.Mat().createAIJ(matrix.shape, bsize=block, csr=csr, comm=petsc.COMM_SELF)


def _destroy(objects: list[Any]) -> None:
    while objects:
        objects.pop().destroy()
