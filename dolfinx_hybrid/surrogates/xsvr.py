"""Extended support vector regression (X-SVR), after Feng (2019)."""

from typing import Any

import numpy as np
from scipy import linalg, optimize
from scipy.stats import qmc
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

from .._checks import one_of, positive, whole_number
from .._typing import Array
from .base import Regressor
from .gegenbauer import gegenbauer_kernel
from .kriging import Kriging

# λb and ε reach far down, so that the search holds plain ridge regression too.
_RANGES = {
    "lambda_a": (1e-3, 1e3),
    "lambda_b": (1e-9, 1e3),
    "c": (1e-1, 1e9),
    "epsilon": (1e-9, 1e-1),
    "alpha": (1e-3, 1.0),
    "sigma": (1e-4, 1e2),
    "order": (1, 6),
}
_OF_KERNEL = ("order", "alpha", "sigma")


class XSVR(Regressor):
    """f(x) = Σ w_j k(x_j, x) − γ, or wᵀx − γ, with an elastic net and a squared ε-insensitive loss.

    It minimises λa/2 ‖w‖² + λb ‖w‖₁ + γ²/2 + c/2 Σ max(0, |f(x_i) − y_i| − ε)². Each hyperparameter
    that is None is tuned by Bayesian optimisation of the 5-fold cross-validated error.

    Args:
        kernel: "gegenbauer" or "linear".
        order, alpha, sigma: Those of the kernel.
        trials: The trials of the optimisation.
        seed: That of the folds and the optimisation.
        scale: Whether to scale the inputs and standardise the output. With at least six
            points for each input, and up to 360, inputs that matter little are shrunk too.

    Attributes:
        hyperparameters_: The values in use.
        coef_, intercept_: w and −γ, for the scaled data.
    """

    least_points = 5
    kernel_matrices = 12

    def __init__(
        self,
        kernel: str = "gegenbauer",
        *,
        lambda_a: float | None = None,
        lambda_b: float | None = None,
        c: float | None = None,
        epsilon: float | None = None,
        order: int | None = None,
        alpha: float | None = None,
        sigma: float | None = None,
        trials: int = 24,
        seed: int = 0,
        scale: bool = True,
    ):
        self.kernel, self.trials, self.seed, self.scale = kernel, trials, seed, scale
        self.lambda_a, self.lambda_b, self.c, self.epsilon = lambda_a, lambda_b, c, epsilon
        self.order, self.alpha, self.sigma = order, alpha, sigma

    def _features(self, x: Array, centres: Array, values: dict[str, Any]) -> Array:
        if self.kernel == "linear":
            return x
        return gegenbauer_kernel(x, centres, *(values[key] for key in _OF_KERNEL))

    def _fit(self, x: Array, y: Array) -> None:
        linear = one_of(self.kernel, ("gegenbauer", "linear"), "kernel") == "linear"
        keys = [key for key in _RANGES if not (linear and key in _OF_KERNEL)]
        values = {key: getattr(self, key) for key in keys if getattr(self, key) is not None}
        for key, value in values.items():
            if key == "order":
                whole_number(value, key, 0)
            elif value != 0 or key not in ("lambda_b", "epsilon"):
                positive(value, key)
        self._stretch = np.ones(x.shape[1])
        if self.scale and not linear and 1 < x.shape[1] <= len(y) / 6 <= 60:
            self._stretch = _relevance(x, y)
        x = x * self._stretch
        if free := [key for key in keys if key not in values]:
            with threadpool_limits(1):  # the matrices are small
                values = self._tuned(x, y, values, free)
        self.hyperparameters_, self._centres = values, x
        self.coef_, self.intercept_ = _trained(self._features(x, x, values), y, values)

    def _predict(self, x: Array) -> Array:
        return (
            self._features(x * self._stretch, self._centres, self.hyperparameters_) @ self.coef_
            + self.intercept_
        )

    def _folds(self, x: Array, y: Array, values: dict[str, Any]) -> list[Any]:
        """Features and outputs to train on, and to test on."""
        K, folds = self._features(x, x, values), []
        for train, test in KFold(5, shuffle=True, random_state=self.seed).split(x):
            own = K if self.kernel == "linear" else K[:, train]
            folds.append((own[train], y[train], own[test], y[test]))
        return folds

    def _tuned(self, x: Array, y: Array, given: dict[str, Any], free: list[str]) -> dict[str, Any]:
        import optuna  # slow to import

        def loss(trial: Any) -> float:
            values = given | {
                key: trial.suggest_int(key, *_RANGES[key])
                if key == "order"
                else trial.suggest_float(key, *_RANGES[key], log=True)
                for key in free
            }
            error = 1e-300
            for k, (K, known, other, expected) in enumerate(self._folds(x, y, values)):
                if k and trial.number and np.log(error) > trial.study.best_value:
                    return float(np.log(error * 5 / k))  # it can no longer be the best
                try:
                    w, intercept = _trained(K, known, values)
                except (RuntimeError, ValueError):  # a kernel of high order can overflow
                    return 1e3
                error += np.sum((other @ w + intercept - expected) ** 2)
            return float(np.log(error)) if np.isfinite(error) else 1e3

        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            study = optuna.create_study(
                sampler=optuna.samplers.TPESampler(seed=self.seed, n_startup_trials=6)
            )
            for start in self._screened(x, y, given):
                study.enqueue_trial({key: start[key] for key in free})
            study.optimize(loss, whole_number(self.trials, "trials"))
        finally:
            optuna.logging.set_verbosity(verbosity)
        return given | study.best_params

    def _screened(self, x: Array, y: Array, given: dict[str, Any]) -> list[dict[str, Any]]:
        """Good starts, from ridge regression: the limit λb = ε = 0, in which only c/λa matters."""
        ratios, found = np.geomspace(1e-2, 1e11, 27), []
        for u in qmc.Sobol(3, rng=self.seed).random(1 if self.kernel == "linear" else 128):
            values = {
                "order": int(1 + 6 * u[0] ** 1.5),
                "alpha": 10 ** (-2.5 * u[1]),
                "sigma": 10 ** (5 * u[2] - 3.8),
            }
            values |= {key: given[key] for key in _OF_KERNEL if key in given}
            errors = np.zeros(len(ratios))
            for K, known, other, expected in self._folds(x, y, values):
                U, s, Vt = np.linalg.svd(np.c_[K, np.full(len(K), 0.1)], full_matrices=False)
                w = Vt.T @ ((s * (U.T @ known))[:, None] / (s[:, None] ** 2 + 1 / ratios))
                errors += np.sum((other @ w[:-1] + 0.1 * w[-1] - expected[:, None]) ** 2, axis=0)
            ratio = ratios[errors.argmin()]
            values |= {
                "lambda_a": 1e-2,
                "c": max(0.1, 1e-2 * ratio),
                "lambda_b": 1e-9,
                "epsilon": 1e-9,
            }
            found.append((errors.min(), values))
        return [values for _, values in sorted(found, key=lambda pair: pair[0])[:6]]


def _relevance(x: Array, y: Array) -> Array:
    """A factor for each input, by how much it matters: the kernel has one length for all."""
    theta = Kriging(0, "gaussian").fit(x, y).theta_
    return (theta / theta.max()) ** 0.3


def _trained(K: Array, y: Array, values: dict[str, Any]) -> tuple[Array, float]:
    """w and −γ. If the right weights and points are guessed active, that is least squares."""
    lambda_a, lambda_b, c, epsilon = (values[key] for key in list(_RANGES)[:4])
    signs, sides = np.zeros(K.shape[1]), np.zeros(len(y))
    used, outside = np.ones(len(signs), dtype=bool), np.ones(len(y), dtype=bool)
    for _ in range(12):
        fit = np.sqrt(c) * np.c_[K[np.ix_(outside, used)], np.ones(outside.sum())]
        penalty = np.diag(np.r_[np.full(used.sum(), np.sqrt(lambda_a)), 1.0])
        aims = (
            np.sqrt(c) * (y - epsilon * sides)[outside],
            -lambda_b * signs[used] / np.sqrt(lambda_a),
        )
        found = linalg.lstsq(np.vstack([fit, penalty]), np.r_[*aims, 0], lapack_driver="gelsy")[0]
        w = np.zeros(len(signs))
        w[used] = found[:-1]
        residual = y - K @ w - found[-1]
        pull = np.where(
            used, lambda_a * w + lambda_b * signs, c * (outside * (residual - epsilon * sides)) @ K
        )
        new = (
            np.sign(pull) * (np.abs(pull) > lambda_b),
            np.sign(residual) * (np.abs(residual) > epsilon),
        )
        if np.array_equal(np.r_[new], np.r_[signs, sides]) and np.array_equal(
            np.r_[new] != 0, np.r_[used, outside]
        ):
            return w, float(found[-1])
        signs, sides = new
        used, outside = signs != 0, sides != 0
    return _by_dual(K, y, values)


def _by_dual(K: Array, y: Array, values: dict[str, Any]) -> tuple[Array, float]:
    """The same from the dual programme, as non-negative least squares: slower, but sure."""
    (m, n), lambda_a, lambda_b = K.shape, values["lambda_a"], values["lambda_b"]
    A = np.eye(2 * (n + m))
    A[2 * n :, : 2 * n] = np.block([[-K, K], [K, -K]])
    C = np.repeat([lambda_a, values["c"]], [2 * n, 2 * m])
    b, g = np.repeat([1.0, 0.0], [2 * n, 2 * m]), np.repeat([0.0, 1.0, -1.0], [2 * n, m, m])
    h = lambda_b * A @ (b / C) - values["epsilon"] * (1 - b) - np.r_[np.zeros(2 * n), y, -y]
    R = np.linalg.qr(np.vstack([(A / np.sqrt(C)).T, g]), mode="r")
    norms = np.linalg.norm(R, axis=0)
    u = (
        optimize.nnls(R / norms, linalg.solve_triangular(R, h, trans="T"), maxiter=20 * len(R))[0]
        / norms
    )
    z = (A.T @ u - lambda_b * b) / C
    return z[:n] - z[n : 2 * n], float(-g @ u)
