"""Frequency responses on modes with a static correction.

The basis starts with the static solutions of the loads and of the outputs' adjoints, and grows by
K⁻¹M. Its Ritz vectors are the modes that those excite, and the static rest of all the others.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._parallel import total
from .._typing import Array
from ..assembly.operators import multiply
from ..interfaces import Caution, Decomposition, Gradient, combined
from ..outputs.functionals import outputs_of
from ..solvers.basis import Basis
from ..solvers.linear import negative_pivots
from ..solvers.linear_system import Equations
from ._dynamic import DynamicProblem

_MOST_VECTORS = 600
_FEW = 40  # so few unknowns all go into the basis
_ACCURACY = 1e-6
_CHECK_RESIDUAL = 1e-7  # relative, in the energy norm


class SpectralProblem(DynamicProblem):
    """Linear outputs of (K + iωC − ω²M) u = f. Collective.

    After `_converge`, the stiffness of the basis is the identity, and its mass is diagonal.

    Attributes:
        vectors: The loads, and then the outputs' vectors, on the free unknowns.
        offsets: The outputs at rest.
        forces, output_vectors: The loads, and the outputs' vectors, on the basis: one column each.
        direct_error: The relative difference from a solve of the whole equations, as last checked.
    """

    def __init__(
        self,
        stiffness: Any,
        mass: Any,
        u: Any,
        bcs: Sequence[Any],
        damping: Any,
        loads: Sequence[Any],
        outputs: Mapping[str, Any] | None,
        petsc_options: Mapping[str, Any] | None,
    ):
        super().__init__(stiffness, mass, u, bcs, damping, loads, petsc_options)
        if self.damping is None:
            raise ValueError(
                "There is no damping, so a resonance is unbounded. Give damping=(c0, c1)."
            )
        self.outputs = outputs_of(self._unblocked(outputs), self.u)
        if bad := [name for name, output in self.outputs.items() if not output.linear]:
            raise ValueError(f"Output {bad[0]!r} must be linear in u to have a frequency response.")
        self._watch(self.outputs.values())
        self._equations = Equations(self.stiffness, self.options)
        self._rounds, self.direct_error = 0, 0.0
        self._checked = False

    def _converge(self, result: Callable[[], Array]) -> None:
        """Grow the basis until the magnitudes that `result` computes on it stand still."""
        unknowns, equations = self.unknowns, self._equations
        self._require_unchanged()
        equations.update()
        self.mass.assemble()
        if self.rayleigh is None and self.damping:
            self.damping.assemble()
        self.u.x.array[:] = 0
        self.offsets = np.array([output.value() for output in self.outputs.values()])
        vectors = [x.assemble() for x in self.loads] + [x.load() for x in self.outputs.values()]
        self.vectors = unknowns.restrict(np.column_stack(vectors))
        block = equations.solve(self.vectors)
        if not equations.symmetric or negative_pivots(equations.solver.ksp):
            raise ValueError(
                "The stiffness must be symmetric and positive for a frequency response."
            )
        basis, before, rounds = Basis(unknowns, equations.solver.matrix), None, 0
        if unknowns.count <= _FEW:
            block = equations.solve(unknowns.identity())
        # Starting near the last solve's size saves trials, and keeps the outputs smooth.
        trial = max(4, self._rounds)
        while True:
            added = basis.extend(basis.normalised(block), 1e-22, _MOST_VECTORS)
            rounds += 1
            added *= basis.size < unknowns.count
            if not added or rounds >= trial:
                if basis.size >= _MOST_VECTORS:
                    raise RuntimeError(
                        f"The response did not converge with {basis.size} modes. Damp the high "
                        "ones, or cut the load off at a lower frequency."
                    )
                self._use(basis.vectors())
                found = result()
                if not added or (
                    before is not None
                    and np.all(
                        np.abs(found - before) <= _ACCURACY * (found + 1e-9 * found.max(axis=0))
                    )
                ):
                    break
                before, self._rounds, trial = found, rounds, rounds + max(2, rounds // 3)
            block = equations.solve(multiply(self.mass.matrix, basis.vectors(-added)))
        self.solves += 1
        self.options.warn_of_unused()

    def _use(self, vectors: Array) -> None:
        comm = self.unknowns.comm
        masses, turn = comm.bcast(
            np.linalg.eigh(total(comm, vectors.T @ multiply(self.mass.matrix, vectors)))
        )
        self._masses = masses * (masses > 1e-15 * masses.max(initial=0))
        self._modes = vectors @ turn
        if self.rayleigh:
            self._dampers = self.rayleigh[0] * self._masses + self.rayleigh[1]
        else:
            assert self.damping
            self._dampers = total(comm, self._modes.T @ multiply(self.damping.matrix, self._modes))
        self.forces, self.output_vectors = np.split(
            total(comm, self._modes.T @ self.vectors), [len(self.loads)], axis=1
        )

    def poles(self) -> Array:
        """The complex ω of the basis' resonances, with positive real and imaginary parts."""
        size, dampers = len(self._masses), self._dampers
        inverse = np.block(
            [
                [-(np.diag(dampers) if dampers.ndim == 1 else dampers), -np.diag(self._masses)],
                [np.eye(size), np.zeros((size, size))],
            ]
        )
        if dampers.ndim == 1:
            root = np.sqrt(dampers**2 - 4 * self._masses + 0j)
            times = np.r_[-dampers - root, -dampers + root] / 2
        else:
            times = np.linalg.eigvals(inverse)
        rates = 1 / times[np.abs(times) > 1e-10 * np.abs(times).max(initial=0)]
        return np.abs(rates.imag) + 1j * np.abs(rates.real)

    def responses(self, omegas: Array, vectors: Array, transpose: bool = False) -> Array:
        """The basis' response to columns of `vectors`, with the frequencies first."""
        w = omegas[:, None, None]
        if self._dampers.ndim == 1:
            return vectors / (1 + 1j * w * self._dampers[:, None] - w**2 * self._masses[:, None])
        dampers = self._dampers.T if transpose else self._dampers
        return np.linalg.solve(
            np.eye(len(dampers)) + 1j * w * dampers - w**2 * np.diag(self._masses), vectors
        )

    def transfer(self, omegas: Array) -> Array:
        """Each output for a unit of each load, of shape (frequencies, outputs, loads)."""
        return self.output_vectors.T @ self.responses(omegas, self.forces)

    def transfer_gradient(
        self, k: int, omegas: Array, weights: Array, parameters: Sequence[Any]
    ) -> Gradient:
        """The derivatives of Re Σ weights · transfer for output k, over frequencies and loads."""
        u = (self.responses(omegas, self.forces) @ weights[..., None])[..., 0]
        z = self.responses(omegas, self.output_vectors[:, [k]], transpose=True)[..., 0]
        parts = []
        for operator, factors in (
            (self.stiffness, -1 + 0 * omegas),
            (self.damping, -1j * omegas),
            (self.mass, omegas**2),
        ):
            if self.works[operator][2].holds(parameters):
                left, sizes, right = self.unknowns.comm.bcast(
                    np.linalg.svd(((z.T * factors) @ u).real)
                )
                for j in np.flatnonzero(sizes > 1e-9 * sizes.max(initial=0)):
                    pair = self._modes @ left[:, j], self._modes @ right[j]
                    parts.append((sizes[j], self.work_slopes(operator, parameters, *pair)))
        for load, pull in zip(self.loads, (weights.T @ z).real, strict=True):
            parts.append((1, self.work_slopes(load, parameters, self._modes @ pull)))
        return combined(
            *parts,
            (1, self.direct(k, self._modes @ u.sum(axis=0).real, parameters)),
            (-1, self.direct(k, 0 * self._modes.sum(axis=1), parameters)),
        )

    def _states_at(self, omegas: Array) -> Array:
        """The last solve's responses to the loads and to the outputs' vectors, as real columns."""
        found = np.hstack(
            list(self.responses(omegas, np.hstack([self.forces, self.output_vectors])))
        )
        return self._modes @ np.hstack([found.real, found.imag])

    def direct(self, k: int, u: Array, parameters: Sequence[Any]) -> Gradient:
        """The derivatives of output k, with the solution held at a free vector."""
        self.u.x.array[:] = self.unknowns.extend(u)
        return list(self.outputs.values())[k].direct(parameters)

    def _telling_frequency(self) -> float:
        """Where the basis is to be checked."""
        raise NotImplementedError

    def cautions_before(self) -> list[Caution]:
        self._checked = False
        return super().cautions_before()

    def study(self, xi: Array | None) -> Decomposition:
        """Also check the nominal response at one frequency, once in an analysis."""
        study = super().study(xi)
        if not self._checked:
            self._check_modes()
            self._checked = True
        return study

    def _check_modes(self) -> None:
        self.reset()
        with self.feeds.updated():
            self.solve()
            omega = self._telling_frequency()
            exact, residual = self._whole_transfer(omega)
        missed = np.abs(self.transfer(np.array([omega]))[0] - exact).max()
        self.direct_error = max(missed / (np.abs(exact).max() or 1.0), residual)
        if self.direct_error > 1e-3:
            raise RuntimeError(
                f"At {omega:.4g} rad/s the modes miss a direct solve by {self.direct_error:.1g}. A "
                "damper may act on modes that the loads do not excite: use a FunctionProblem."
            )

    def _whole_transfer(self, omega: float) -> tuple[Array, float]:
        """`transfer` by the whole equations, and the relative residual that is left in them.

        The modes take up K⁻¹ times the residual until there is none. That is a Krylov method which
        knows the resonances, and it needs no solver but that of the stiffness.
        """
        assert self.damping
        comm, equations = self.unknowns.comm, self._equations
        K, C, M = equations.solver.matrix, self.damping.assemble(), self.mass.matrix
        loads, output_vectors = np.split(self.vectors, [len(self.loads)], axis=1)
        basis = Basis(self.unknowns, K)
        basis.put(0, self._modes)
        while True:
            V = basis.vectors()
            inertia, damping = (total(comm, V.T @ multiply(A, V)) for A in (M, C))
            dynamic = np.eye(basis.size) + 1j * omega * damping - omega**2 * inertia
            x = np.linalg.solve(dynamic, total(comm, V.T @ loads))
            u, iu = (V @ np.hstack([y.real, y.imag]) for y in (x, 1j * x))
            forces = multiply(K, u) + omega * multiply(C, iu) - omega**2 * multiply(M, u)
            residuals = np.hstack([loads, 0 * loads]) - forces
            corrections = equations.solve(residuals)
            energies = total(comm, np.sum(residuals * corrections, axis=0)).reshape(2, -1)
            sizes = np.linalg.norm(x, axis=0)
            left = comm.bcast(np.max(np.abs(energies.sum(axis=0)) ** 0.5 / (sizes + (sizes == 0))))
            if left <= _CHECK_RESIDUAL or not basis.extend(
                basis.normalised(corrections), 1e-22, len(self._masses) + _MOST_VECTORS
            ):
                return total(comm, output_vectors.T @ V) @ x, float(left)
